/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Whether a client may use a service that has "allow". */
#ifndef PCHLB_BPF_LOOKUP_ALLOW_H
#define PCHLB_BPF_LOOKUP_ALLOW_H

#include "balancer/core/maps.h"

#define RANGES_PER_LINE (sizeof(union pchlb_line) / sizeof(struct pchlb_range))

static __always_inline const struct pchlb_range *range_at(__u32 index)
{
	return arena_at(0, index, bounds.lines * RANGES_PER_LINE, sizeof(struct pchlb_range));
}

/*
 * One step of the binary search: the range to go on from. It is a global function, because the
 * verifier would otherwise follow the search down to each of its leaves.
 */
PCHLB_GLOBAL __u32 narrow_ranges(__u32 first, __u32 middle, __u64 high, __u64 low)
{
	const struct pchlb_range *range = range_at(middle);

	return range && pchlb_is_at_most(range->first[0], range->first[1], high, low) ? middle :
											first;
}

PCHLB_GLOBAL bool ranges_hold(const struct pchlb_service *service, __u64 high, __u64 low)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	const struct pchlb_range *range;
	__u32 first, count;

	if (!affinity)
		return false;
	first = (service->line + affinity->allowed) * RANGES_PER_LINE;
	count = affinity->allowed_count;
	for (int step = 0; step < PCHLB_ALLOW_BITS && count > 1; step++) {
		first = narrow_ranges(first, first + count / 2, high, low);
		count -= count / 2;
	}
	range = range_at(first);
	return count && range && pchlb_is_at_most(range->first[0], range->first[1], high, low) &&
	       pchlb_is_at_most(high, low, range->last[0], range->last[1]);
}

static __always_inline bool is_allowed(const union pchlb_addr *client,
				       const struct pchlb_service *service)
{
	return likely(!service->has_allow) ||
	       ranges_hold(service, bpf_be64_to_cpu(client->halves[0]),
			   bpf_be64_to_cpu(client->halves[1]));
}

#endif
