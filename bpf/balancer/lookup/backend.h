/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend: by the hash, unless a change or persistence overrules that. */
#ifndef PCHLB_BPF_LOOKUP_BACKEND_H
#define PCHLB_BPF_LOOKUP_BACKEND_H

#include "hash.h"
#include "moved.h"
#include "persistence.h"
#include "second_chance.h"

/* In place of choose_by_key(), for a client that persistence has on @backend. */
static __always_inline void choose_for_client(struct packet *pkt, __u32 backend)
{
	pkt->choice =
		(struct pchlb_choice){ .backend = backend, .slot = PCHLB_KEPT_BY_PERSISTENCE };
}

/* Whether nothing overrules the hash at present. */
static __always_inline bool is_settled(const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_STATELESS ||
	       (service->settled_at <= ticks() && !is_watched(service));
}

#define NOT_WATCHED (-1)

/* After choose_by_key(): the slot to give follow_changes(), or NOT_WATCHED. */
static __always_inline int watched_slot(const struct packet *pkt,
					const struct pchlb_service *service, __u64 key)
{
	__u32 slot;

	if (likely(is_settled(service)) || option_of(pkt, service, translation) ||
	    service->flows == PCHLB_FLOWS_SECOND_CHANCE)
		return NOT_WATCHED;
	/* It has no use for watches, and persistence has not asked the hash. */
	if (service->settled_at == PCHLB_NEVER_SETTLED)
		return 0;
	slot = first_slot(pkt, service, key);
	return service->settled_at > ticks() || unlikely(slot_is_watched(service, slot)) ?
		       (int)slot :
		       NOT_WATCHED;
}

/* The NAT modes have their translations instead, and a flow cannot be named without its ports. */
static __always_inline bool is_tracked(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return tracks(service) && !option_of(pkt, service, translation) &&
	       !(pkt->flags & PACKET_NO_PORTS);
}

#endif
