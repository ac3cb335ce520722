/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Counting each backend's packets and bytes. abi/backend.h explains the counters. */
#ifndef PCHLB_BPF_CORE_TRAFFIC_H
#define PCHLB_BPF_CORE_TRAFFIC_H

#include "maps.h"

HOLDER(PCHLB_MAX_CHUNKS, PER_CPU_VALUE(sizeof(struct pchlb_chunk)))
pchlb_counters SEC(".maps") __weak;

#define TOP_BITS (~0U << PCHLB_HIGH_SHIFT)

static __always_inline __u64 both_counts(__u32 packets, __u32 bytes)
{
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
	return (__u64)bytes << 32 | packets;
#else
	return (__u64)packets << 32 | bytes;
#endif
}

/* Adds to the two words one by one, so that neither carries into the other. */
static __always_inline void count_with_carry(union pchlb_count *low, __u32 packets, __u32 bytes)
{
	union pchlb_count *high = low + PCHLB_CHUNK_IDS;

	high->packets += (low->packets ^ (low->packets + packets)) >> PCHLB_HIGH_SHIFT & 1;
	high->bytes += (low->bytes ^ (low->bytes + bytes)) >> PCHLB_HIGH_SHIFT & 1;
	low->packets += packets;
	low->bytes += bytes;
}

/*
 * The chunk of a backend of @service. Instructions that wait for the hash fill the CPU's queues, so
 * the two lookups should not be among them.
 */
static __always_inline __u32 chunk_of(const struct pchlb_service *service, __u32 id)
{
	return likely(service->only_chunk) ? service->only_chunk - 1 : id / PCHLB_CHUNK_IDS;
}

/* This CPU's share of chunk @number, or NULL. */
static __always_inline struct pchlb_chunk *chunk_at(__u32 number)
{
	void *map = array_at(&pchlb_counters, number);

	return likely(map) ? bpf_map_lookup_elem(map, &bounds.zero) : NULL;
}

/*
 * The chunk that all backends of @service are in, or NULL. This needs no backend, so the CPU can do
 * it while it waits for the service's header and the hash.
 */
static __always_inline struct pchlb_chunk *only_chunk_of(const struct pchlb_service *service)
{
	return chunk_at(service->only_chunk - 1); /* no chunk has the number -1 */
}

/* Returns the low word of the count of packets. */
static __always_inline __u32 count_traffic(struct pchlb_counts *counts, __u32 id, __u32 packets,
					   __u32 bytes)
{
	union pchlb_count *low = &counts->low[id % PCHLB_CHUNK_IDS];
	__u64 sum = low->both + both_counts(packets, bytes);

	if (likely(!((sum ^ low->both) & both_counts(TOP_BITS, TOP_BITS))))
		low->both = sum;
	else
		count_with_carry(low, packets, bytes);
	return (union pchlb_count){ .both = sum }.packets;
}

#endif
