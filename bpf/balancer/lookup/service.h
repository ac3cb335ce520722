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
	__u32 bucket = pchlb_word(search->directory, (search->home + step) & search->mask);
	const struct pchlb_service *service;

	if (!bucket)
		return 1;
	if ((bucket & PCHLB_BUCKET_TAG) != search->tag)
		return 0;
	service = service_at(bucket & PCHLB_ID_MASK);
	if (!service || !pchlb_service_matches(service, &search->vip, search->proto, search->port))
		return 0;
	search->found = bucket & PCHLB_ID_MASK;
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

/* The table is at most a quarter full, so the first bucket or the second nearly always settles it.
 */
static __always_inline const struct pchlb_service *
directory_lookup(__u64 root, __u64 hash, const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	__u32 home = pchlb_directory_home(hash), mask = root >> 32;
	__u32 tag = pchlb_directory_tag(hash);
	/* With another tag, this is too large to be a line. In an empty bucket, it is the tag. */
	__u32 line = pchlb_word(root, home & mask) ^ tag;
	const struct pchlb_service *service = service_at(line);

	if (unlikely(!service) && line != tag) {
		line = pchlb_word(root, (home + 1) & mask) ^ tag;
		service = service_at(line);
	}
	if (likely(service) && likely(pchlb_service_matches(service, vip, proto, port)))
		return service;
	if (line == tag)
		return NULL;
	line = directory_search(root, hash, vip->halves[0], vip->halves[1], proto << 16 | port);
	return line ? service_at(line) : NULL;
}

/* The narrowest service that matches, else the VIP's own entry, else NULL: not ours. */
static __always_inline const struct pchlb_service *find_service(const struct packet *pkt)
{
	const union pchlb_addr *vip = &pkt->dst;
	__u16 port = bpf_ntohs(pkt->ports.dest);
	__u8 proto = pkt->proto;
	__u64 root = READ_ONCE(state.root);
	const struct pchlb_service *service =
		directory_lookup(root, pchlb_directory_hash(vip, proto, port), vip, proto, port);

	if (likely(service))
		return service;
	return directory_lookup(root, pchlb_directory_hash(vip, 0, 0), vip, proto, port);
}

/* The line of the VIP's own entry, or 0 if the address is no VIP. */
static __always_inline __u32 find_vip(const union pchlb_addr *vip)
{
	return directory_search(READ_ONCE(state.root), pchlb_directory_hash(vip, 0, 0),
				vip->halves[0], vip->halves[1], 0);
}

#endif
