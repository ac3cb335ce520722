/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From an address, a protocol and a port to a service. layout.h describes the table. */
#ifndef PCHLB_BPF_LOOKUP_SERVICE_H
#define PCHLB_BPF_LOOKUP_SERVICE_H

#include "balancer/core/maps.h"

struct search {
	union pchlb_addr vip;
	__u32 directory, mask;
	__u32 home, tag;
	__u32 found;
	__u16 port;
	__u8 proto;
};

static long search_step(__u32 step, struct search *search)
{
	__u32 cell = pchlb_word(search->directory, (search->home + step) & search->mask);
	const struct pchlb_service *service;

	if (!cell)
		return 1;
	if ((cell & PCHLB_CELL_TAG) != search->tag)
		return 0;
	service = service_at(cell & PCHLB_ID_MASK);
	if (!service || !pchlb_service_matches(service, &search->vip, search->proto, search->port))
		return 0;
	search->found = cell & PCHLB_ID_MASK;
	return 1;
}

PCHLB_GLOBAL __u32 directory_search(__u64 root, __u64 hash, __u64 vip_0, __u64 vip_1,
				    __u32 proto_port)
{
	struct search search = {
		.vip.halves = { vip_0, vip_1 },
		.directory = root,
		.mask = root >> 32,
		.home = pchlb_directory_home(hash),
		.tag = pchlb_directory_tag(hash),
		.port = proto_port,
		.proto = proto_port >> 16,
	};

	bpf_loop(search.mask + 1, search_step, &search, 0);
	return search.found;
}

/* The table is at most a quarter full, so the first cell usually settles it. */
static __always_inline const struct pchlb_service *
directory_probe(__u64 root, __u64 hash, const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	__u32 cell = pchlb_word(root, pchlb_directory_home(hash) & root >> 32);
	const struct pchlb_service *service;

	if (!cell)
		return NULL;
	if (likely((cell & PCHLB_CELL_TAG) == pchlb_directory_tag(hash))) {
		service = service_at(cell & PCHLB_ID_MASK);
		if (likely(service && pchlb_service_matches(service, vip, proto, port)))
			return service;
	}
	cell = directory_search(root, hash, vip->halves[0], vip->halves[1], proto << 16 | port);
	return cell ? service_at(cell) : NULL;
}

/* The narrowest service that matches, else the VIP's own entry, else NULL: not ours. */
static __always_inline const struct pchlb_service *find_service(const union pchlb_addr *vip,
								__u8 proto, __u16 port)
{
	__u64 root = READ_ONCE(state.root);

	return directory_probe(root, pchlb_directory_hash(vip, proto, port), vip, proto, port) ?:
		       directory_probe(root, pchlb_directory_hash(vip, 0, 0), vip, proto, port);
}

static __always_inline const struct pchlb_service *find_vip(const union pchlb_addr *vip)
{
	return directory_probe(READ_ONCE(state.root), pchlb_directory_hash(vip, 0, 0), vip, 0, 0);
}

#endif
