/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The balancer's maps, at the sizes that "ip link" and "tc" get. layout.h explains them. */
#ifndef PCHLB_BPF_CORE_MAPS_H
#define PCHLB_BPF_CORE_MAPS_H

#include "abi/layout.h"
#include "lib/parse.h"
#include "select.h"

/* Mappable arrays start on a page boundary, which also aligns their elements to cache lines. */
#define SHARED_ARRAY(element, count, flags)                  \
	struct {                                             \
		__uint(type, BPF_MAP_TYPE_ARRAY);            \
		__uint(map_flags, BPF_F_MMAPABLE | (flags)); \
		__uint(max_entries, count);                  \
		__uint(key_size, sizeof(__u32));             \
		__uint(value_size, sizeof(element));         \
	}

/* One value of so many bytes for each CPU. */
#define PER_CPU_VALUE(bytes)                             \
	struct {                                         \
		__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY); \
		__uint(max_entries, 1);                  \
		__uint(key_size, sizeof(__u32));         \
		__uint(value_size, bytes);               \
	}

/*
 * A holder is an array of maps that starts empty. The command that first needs such a map makes it
 * and puts it there, so memory follows use and no program has to be loaded again.
 */
#define HOLDER(count, ...)                                \
	struct {                                          \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS); \
		__uint(max_entries, count);               \
		__type(key, __u32);                       \
		__array(values, __VA_ARGS__);             \
	}

SHARED_ARRAY(union pchlb_line[PCHLB_DEFAULT_ARENA_LINES], 1, 0) pchlb_arena SEC(".maps") __weak;
SHARED_ARRAY(struct pchlb_backend, PCHLB_IDS(PCHLB_DEFAULT_BACKENDS), 0)
pchlb_backends SEC(".maps") __weak;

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
extern const struct pchlb_bounds bounds SEC(PCHLB_BOUNDS_MAP);

/* The verifier turns a lookup in an array into a bounds check and an addition. */
static __always_inline void *array_at(void *map, __u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}

/* The one map in a holder, or NULL. */
static __always_inline void *held_map(void *holder)
{
	return bpf_map_lookup_elem(holder, &bounds.zero);
}

/*
 * Element @index of the holder's map number @key. One variable serves as both keys, to save stack.
 */
static __always_inline void *nested_array_at(void *holder, __u32 key, __u32 index)
{
	void *map = bpf_map_lookup_elem(holder, &key);

	key = index;
	return likely(map) ? bpf_map_lookup_elem(map, &key) : NULL;
}

/*
 * bpf_map_lookup_elem(), declared as a function whose result depends on its arguments alone. The
 * compiler may then make one call for all of a function's uses of the arena. clang 23 ignores the
 * attribute on a pointer, and makes each call. An inline function would lose it when it is inlined.
 */
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wignored-attributes"
static void *(*const constant_lookup)(const void *map, const void *key)
	__attribute__((const)) = (void *)BPF_FUNC_map_lookup_elem;
#pragma clang diagnostic pop

/* Never NULL, but the verifier wants that tested. One test early in a function does for all. */
static __always_inline void *whole_arena(void)
{
	return constant_lookup(&pchlb_arena, &bounds.zero);
}

/* Without the barriers, clang would add the two up again for each field that is read. */
static __always_inline void *element_at(void *array, __u64 offset)
{
	opaque(array);
	array += offset;
	opaque(array);
	__builtin_assume(array);
	return array;
}

/*
 * Element @index of an array of @count elements of @size bytes at @line of the arena, or NULL.
 *
 * A packet follows a chain of indexes, from the directory to its backend. A map lookup for each
 * would store the index on the stack and load it again. So the arena is a map with one huge
 * element, and a link of the chain costs a comparison and an addition. @count must be a constant to
 * the verifier, which is why it comes from the read-only map of bounds. Callers read it with
 * READ_ONCE(), or clang would keep it on the stack for a later use that seldom comes.
 */
static __always_inline void *arena_at(__u32 line, __u64 index, __u32 count, __u32 size)
{
	void *arena = whole_arena();

	if (unlikely(!arena))
		return NULL;
	/*
	 * The verifier learns a bound only for the register that is compared. In C, clang may
	 * compare a copy, or multiply first. As the output of this, the index that goes on is the
	 * one that was compared.
	 */
	asm goto("if %0 >= %1 goto %l[outside]" : "+r"(index) : "r"((__u64)count) : : outside);
	return element_at(arena + line * sizeof(union pchlb_line), index * size);
outside:
	/* Without this, clang would join both ways out, and test the result for NULL. */
	barrier();
	return NULL;
}

static __always_inline union pchlb_line *line_at(__u32 line)
{
	return arena_at(0, line, READ_ONCE(bounds.lines), sizeof(union pchlb_line));
}

PCHLB_INLINE __u32 pchlb_word(pchlb_words words, __u32 index)
{
	__u64 first = words * PCHLB_LINE_WORDS;
	const __u32 *word;

	opaque(first); /* or clang adds part of it only once @index is known, which is late */
	word = arena_at(0, first + index, READ_ONCE(bounds.words), sizeof(*word));
	return word ? *word : 0;
}

static __always_inline const struct pchlb_service *service_at(__u32 line)
{
	return (const void *)line_at(line);
}

/*
 * A field of the header that is 0, or acts as 0, in a plain service. In the fast path's copy for
 * those, pkt->plain is a constant, so the load and the test that follows it cost nothing.
 */
#define option_of(pkt, service, field) ((pkt)->plain ? 0 : (service)->field)

/* Of the service at @line. */
static __always_inline const struct pchlb_service_extra *extra_at(__u32 line)
{
	return (const void *)line_at(line + 1);
}

static __always_inline const struct pchlb_service_affinity *
affinity_of(const struct pchlb_service *service)
{
	return (const void *)line_at(service->line + 2);
}

/* A first probe needs no fallbacks, and so no @extra. */
static __always_inline struct pchlb_table service_table(const struct pchlb_service *service,
							const struct pchlb_service_extra *extra)
{
	return (struct pchlb_table){ service->line + PCHLB_HEADER_LINES, service->slots,
				     extra ? extra->fallbacks : 0, service->mask };
}

/* The salt for the packet's VIP. @stored is the one in the header or in a past table. */
static __always_inline __u64 salt_for(const struct packet *pkt, const struct pchlb_service *service,
				      __u64 stored, enum pchlb_hash hash)
{
	if (unlikely(option_of(pkt, service, host_bits)))
		return pchlb_salt_at(stored, hash, &pkt->dst);
	return stored;
}

static __always_inline __u64 flow_key(const struct packet *pkt, const struct pchlb_service *service)
{
	enum pchlb_hash hash = option_of(pkt, service, hash);

	return pchlb_key(salt_for(pkt, service, service->salt, hash), hash, &pkt->src, pkt->ports);
}

/* The verifier replaces the call of bpf_jiffies64() with one load from memory. */
static __always_inline __u32 ticks(void)
{
	return bpf_jiffies64() >> PCHLB_TICK_SHIFT;
}

static __always_inline __u32 seconds_to_ticks(__u32 seconds)
{
	return pchlb_ticks_in(seconds, state.hz);
}

/*
 * What the kernel has told is cached for a second, which is at most this. A constant is quicker to
 * test.
 */
#define MAX_CACHE_TICKS 16

static __always_inline __u32 cache_expiry(void)
{
	return ticks() + min(seconds_to_ticks(1), MAX_CACHE_TICKS);
}

static __always_inline struct pchlb_next_hop *next_hop_at(__u32 number)
{
	struct pchlb_next_hop *hops = whole_arena();

	return likely(hops) ? element_at(hops, below(number, PCHLB_NEXT_HOPS) * sizeof(*hops)) :
			      NULL;
}

static __always_inline struct pchlb_target *target_at(__u32 id)
{
	return arena_at(PCHLB_TARGETS_LINE, id, READ_ONCE(bounds.ids), sizeof(struct pchlb_target));
}

static __always_inline const union pchlb_addr *address_at(__u32 id)
{
	return arena_at(bounds.addresses_line, id, READ_ONCE(bounds.ids), sizeof(union pchlb_addr));
}

static __always_inline const struct pchlb_backend *backend_at(__u32 id)
{
	return array_at(&pchlb_backends, id);
}

/* Such a backend never has a cached route, so the fast path need not ask. */
PCHLB_GLOBAL bool backend_is_this_host(__u32 id)
{
	const struct pchlb_backend *backend = backend_at(id);
	const union pchlb_addr *address = address_at(id);

	return backend && address && pchlb_addr_equal(&backend->source, address);
}

#endif
