/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Whether the backend that an entry names is still there. abi/service.h explains the members. */
#ifndef PCHLB_BPF_LOOKUP_MEMBERS_H
#define PCHLB_BPF_LOOKUP_MEMBERS_H

#include "balancer/core/maps.h"

/* The backend with @id, as an entry names it. */
static __always_inline __u32 owner_of(__u32 id)
{
	const struct pchlb_backend *backend = backend_at(id);

	return backend ? pchlb_owner(id, backend->member) : 0;
}

/* The flags of @owner, or 0 if it is down or no longer a backend of this service. */
static __always_inline __u32 member_flags(const struct pchlb_service *service, __u32 owner)
{
	const struct pchlb_service_extra *extra = extra_at(service->line);
	const struct pchlb_backend *backend = backend_at(owner & PCHLB_BACKEND_MASK);
	__u32 id = owner & PCHLB_BACKEND_MASK, position, word;

	if (!extra || !backend)
		return 0;
	position = backend->member & PCHLB_ID_MASK;
	if (pchlb_owner(id, backend->member) != (owner & PCHLB_OWNER_MASK) ||
	    position >= extra->member_count)
		return 0;
	word = pchlb_word(service->line + extra->members, position);
	return (word & PCHLB_ID_MASK) == id ? word & ~PCHLB_ID_MASK : 0;
}

/* member_flags() as a call, for code that is short of stack. */
PCHLB_GLOBAL __u32 owner_flags(const struct pchlb_service *service, __u32 owner)
{
	return service ? member_flags(service, owner) : 0;
}

/* The same for the backend with @id. */
static __always_inline __u32 backend_flags(const struct pchlb_service *service, __u32 id)
{
	return owner_flags(service, owner_of(id));
}

#endif
