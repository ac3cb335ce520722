/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The balancer's maps, at the sizes that "ip link" and "tc" get. layout.h explains them. */
#ifndef PCHLB_BPF_MAPS_H
#define PCHLB_BPF_MAPS_H

#include "kernel.h"
#include "layout.h"
#include "select.h"

/* Mappable arrays start on a page boundary, which also aligns their elements to cache lines. */
#define SHARED_ARRAY(name, element, count)           \
	struct {                                     \
		__uint(type, BPF_MAP_TYPE_ARRAY);    \
		__uint(map_flags, BPF_F_MMAPABLE);   \
		__uint(max_entries, count);          \
		__uint(key_size, sizeof(__u32));     \
		__uint(value_size, sizeof(element)); \
	} name SEC(".maps") __weak

SHARED_ARRAY(pchlb_arena, union pchlb_line,
	     PCHLB_ARENA_LINES(PCHLB_DEFAULT_SERVICES, PCHLB_DEFAULT_BACKENDS,
			       PCHLB_DEFAULT_SLOTS));
SHARED_ARRAY(pchlb_backends, struct pchlb_backend,
	     PCHLB_IDS(PCHLB_DEFAULT_BACKENDS));

SHARED_ARRAY(pchlb_flows, struct pchlb_flow_line, PCHLB_FLOW_LINES(PCHLB_DEFAULT_FLOWS));
SHARED_ARRAY(pchlb_syns, struct pchlb_syn_line, PCHLB_SYN_LINES);

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, PCHLB_CHUNKS(PCHLB_DEFAULT_BACKENDS));
	__type(key, __u32);
	__type(value, struct pchlb_chunk);
} pchlb_traffic SEC(".maps") __weak;

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 8192);
	__type(key, __u32);
	__type(value, struct pchlb_link);
} pchlb_links SEC(".maps") __weak;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 19);
} pchlb_trace SEC(".maps") __weak;

/* What routers have said of the way to a backend. */
struct path_mtu {
	__u64 expires; /* jiffies */
	__u64 mtu;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, union pchlb_addr);
	__type(value, struct path_mtu);
} pchlb_mtus SEC(".maps") __weak;

extern struct pchlb_state state SEC(PCHLB_STATE_MAP);

/* The verifier turns an array lookup into a bounds check and an addition. */
static __always_inline void *array_at(void *map, __u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}

PCHLB_INLINE __u32 pchlb_word(pchlb_words words, __u32 index)
{
	const union pchlb_line *line = array_at(&pchlb_arena, words + index / PCHLB_LINE_WORDS);

	return line ? line->words[index % PCHLB_LINE_WORDS] : 0;
}

static __always_inline const struct pchlb_service *service_at(__u32 line)
{
	return array_at(&pchlb_arena, line);
}

static __always_inline const struct pchlb_service_extra *
service_extra(const struct pchlb_service *service)
{
	return array_at(&pchlb_arena, service->line + 1);
}

static __always_inline struct pchlb_table service_table(const struct pchlb_service *service)
{
	return (struct pchlb_table){ service->line + PCHLB_HEADER_LINES, service->slots,
				     service->fallbacks, service->mask };
}

/* The verifier makes a load of bpf_jiffies64(), so this reads no clock. */
static __always_inline __u32 ticks(void)
{
	return bpf_jiffies64() >> PCHLB_TICK_SHIFT;
}

static __always_inline __u32 seconds_to_ticks(__u32 seconds)
{
	return seconds * state.hz >> PCHLB_TICK_SHIFT;
}

static __always_inline struct pchlb_backend *backend_at(__u32 id)
{
	return array_at(&pchlb_backends, id);
}

static __always_inline void count_traffic(__u32 id, __u32 packets, __u32 bytes)
{
	struct pchlb_chunk *chunk = array_at(&pchlb_traffic, id / PCHLB_CHUNK_IDS);

	if (chunk) {
		chunk->ids[id % PCHLB_CHUNK_IDS].packets += packets;
		chunk->ids[id % PCHLB_CHUNK_IDS].bytes += bytes;
	}
}

#endif
