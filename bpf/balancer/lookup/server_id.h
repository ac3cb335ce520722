/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the backend that has put its id into a QUIC connection id. abi/quic.h has the form. */
#ifndef PCHLB_BPF_LOOKUP_SERVER_ID_H
#define PCHLB_BPF_LOOKUP_SERVER_ID_H

#include "balancer/core/maps.h"

/* NULL if no backend of the service has a quic-id. */
static __always_inline const struct pchlb_server_ids *
server_ids_of(const struct pchlb_service *service, __u32 *buckets)
{
	const struct pchlb_service_affinity *affinity = affinity_of(service);

	if (!affinity || !affinity->server_ids)
		return NULL;
	*buckets = (service->line + affinity->server_ids + 1) * PCHLB_LINE_SERVER_IDS;
	return (const void *)line_at(service->line + affinity->server_ids);
}

struct id_search {
	__u64 name;
	__u32 buckets, mask;
	__u32 member;
};

/* Returns whether the search is over. */
static __always_inline bool try_bucket(__u32 probe, struct id_search *search)
{
	const struct pchlb_server_id *bucket = arena_at(
		0, search->buckets + ((pchlb_server_id_home(search->name) + probe) & search->mask),
		bounds.lines * PCHLB_LINE_SERVER_IDS, sizeof(*bucket));

	if (unlikely(!bucket))
		return true;
	if (unlikely(bucket->name != search->name))
		return !bucket->member;
	search->member = bucket->member;
	return true;
}

static long id_search_step(__u32 probe, struct id_search *search)
{
	return try_bucket(probe + 2, search);
}

/* The word among the members of the backend that a connection id of @len bytes names, or 0. */
static __always_inline __u32 member_by_server_id(const struct pchlb_server_ids *ids, __u32 buckets,
						 const union pchlb_id_start *start, __u32 len)
{
	struct id_search search = {
		pchlb_server_id_name(start->words[0] & ids->mask.words[0],
				     start->words[1] & ids->mask.words[1]),
		buckets,
		ids->bucket_mask,
	};

	if (unlikely(len < ids->shortest) || unlikely(start->bytes[0] >= PCHLB_QUIC_UNROUTABLE))
		return 0;
	if (!try_bucket(0, &search) && !try_bucket(1, &search))
		bpf_loop(search.mask, id_search_step, &search, 0);
	return search.member;
}

#endif
