/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The named counters, which the balancer and the agent each have a map of. */
#ifndef PCHLB_BPF_LIB_STATS_H
#define PCHLB_BPF_LIB_STATS_H

#include "abi/layout.h"
#include "kernel.h"

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pchlb_stats);
} pchlb_stats SEC(".maps") __weak;

static __always_inline void count_inline(enum pchlb_reason reason)
{
	__u32 zero = 0;
	struct pchlb_stats *stats = bpf_map_lookup_elem(&pchlb_stats, &zero);

	if (stats)
		stats->reasons[reason % PCHLB_REASON_ROOM]++;
}

PCHLB_GLOBAL int count(enum pchlb_reason reason)
{
	count_inline(reason);
	return 0;
}

#endif
