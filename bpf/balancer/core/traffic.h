/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Counting each backend's packets and bytes. abi/backend.h explains the counters. */
#ifndef PCHLB_BPF_CORE_TRAFFIC_H
#define PCHLB_BPF_CORE_TRAFFIC_H

#include "maps.h"

struct chunk_map {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, PCHLB_DIRECTIONS);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct pchlb_counts));
};

HOLDER(PCHLB_MAX_CHUNKS, struct chunk_map) pchlb_counters SEC(".maps") __weak;

static __always_inline void count_traffic(__u32 id, enum pchlb_direction direction, __u32 packets,
					  __u32 bytes)
{
	void *chunk = array_at(&pchlb_counters, id / PCHLB_CHUNK_IDS);
	struct pchlb_counts *counts = likely(chunk) ? array_at(chunk, direction) : NULL;
	struct pchlb_count *low, *high;
	__u32 packets_flips, bytes_flips;

	if (unlikely(!counts))
		return;
	low = &counts->low[id % PCHLB_CHUNK_IDS];
	packets_flips = low->packets ^ (low->packets + packets);
	bytes_flips = low->bytes ^ (low->bytes + bytes);
	low->packets += packets;
	low->bytes += bytes;
	if (likely(!((packets_flips | bytes_flips) >> PCHLB_HIGH_SHIFT)))
		return;
	high = low + PCHLB_CHUNK_IDS;
	high->packets += packets_flips >> PCHLB_HIGH_SHIFT & 1;
	high->bytes += bytes_flips >> PCHLB_HIGH_SHIFT & 1;
}

#endif
