/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What lets one source compile for the kernel and for user space, and the address type. */
#ifndef PCHLB_BASE_H
#define PCHLB_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <asm/byteorder.h>
#include <linux/types.h>

#include "pch.h"

#define PCHLB_INLINE PCH_INLINE

/*
 * The verifier checks a global function once, but an inlined or static one again on every path that
 * reaches it. So a global function keeps its own branches from multiplying with its caller's. In
 * return it must test its pointer arguments for NULL, and return a number even if it has no result.
 * It is weak because the XDP and the tc object both define it, and are linked into one.
 */
#ifdef __bpf__
#define PCHLB_GLOBAL __attribute__((weak, noinline))
#else
#define PCHLB_GLOBAL static inline __attribute__((unused))
#endif

/*
 * Returns @pointer, such that a load through it comes after the load that gave @value. BPF has no
 * barrier for loads, but no CPU lets a load overtake one that its address depends on.
 */
#ifdef __bpf__
#define read_after(pointer, value)                                        \
	({                                                                \
		__u64 nothing = value;                                    \
		asm("%0 &= 0" : "+r"(nothing));                           \
		(__typeof__(pointer))((const char *)(pointer) + nothing); \
	})
#else
#define read_after(pointer, value) (__atomic_thread_fence(__ATOMIC_ACQUIRE), pointer)
#endif

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define READ_ONCE(x) (*(const volatile __typeof__(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile __typeof__(x) *)&(x) = (value))
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define DIV_ROUND_UP(n, d) (((n) + (d) - 1) / (d))
#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))

/*
 * Hides from clang what a variable holds and where that came from. Unlike libbpf's barrier_var(),
 * it is not volatile, so clang may still move loads across it, and drop it if the variable is not
 * used.
 */
#define opaque(variable) asm("" : "+r"(variable))

/*
 * @index, which is below @count, a power of two. clang would drop a mask that it knows to be idle.
 */
PCHLB_INLINE __u64 below(__u64 index, __u64 count)
{
	opaque(index);
	return index & (count - 1);
}

/* The id of a backend, or the number of a line, leaves the top byte of its word for other use. */
#define PCHLB_ID_BITS 24
#define PCHLB_ID_MASK ((1U << PCHLB_ID_BITS) - 1)

/* What has overruled the hash. */
enum pchlb_keeper {
	PCHLB_KEPT_BY_ENTRY,
	PCHLB_KEPT_BY_BASE,
	PCHLB_KEPT_BY_PERSISTENCE,
	PCHLB_KEPT_BY_SERVER_ID,
	PCHLB_KEPT_BY_LEARNT_ID,
	PCHLB_KEPT_BY_FIRST_FRAGMENT,
	PCHLB_KEPT_BY_LOAD,
};

/* What select.h finds for a flow. */
struct pchlb_choice {
	__u32 backend;
	__u32 slot; /* with 0 probes, an enum pchlb_keeper */
	__u32 probes; /* PCHLB_PROBES + 1 for the fallback; 0 if the hash was not asked */
};

#define PCHLB_GUE_PORT 6080 /* IANA's */

/* The hops that GUE has room for in IPv6. IPv4 could have 30, at 4 bytes of the MTU each. */
#define PCHLB_HOPS_V6 7
#define PCHLB_HOPS_V4 15

/* The bytes of a GUE header's private data with @hops. */
PCHLB_INLINE __u32 pchlb_hops_len(__u32 hops, bool v4)
{
	return 4 + hops * (v4 ? 4 : 16);
}

PCHLB_INLINE __u32 pchlb_max_hops(bool v4)
{
	return v4 ? PCHLB_HOPS_V4 : PCHLB_HOPS_V6;
}

/* An address of either family. IPv4 is held as ::ffff:a.b.c.d, so that one code serves both. */
union pchlb_addr {
	__u64 halves[2];
	__be32 words[4];
	__u8 bytes[16];
};

PCHLB_INLINE bool pchlb_addr_is_v4(const union pchlb_addr *addr)
{
	return !addr->halves[0] && addr->words[2] == __constant_cpu_to_be32(0xffff);
}

PCHLB_INLINE void pchlb_addr_set_v4(union pchlb_addr *addr, __be32 v4)
{
	addr->halves[0] = 0;
	addr->halves[1] = __cpu_to_le64((__u64)__le32_to_cpu(v4) << 32 | 0xffff0000);
}

PCHLB_INLINE bool pchlb_addr_is_set(const union pchlb_addr *addr)
{
	return addr->halves[0] | addr->halves[1];
}

PCHLB_INLINE bool pchlb_addr_is_loopback(const union pchlb_addr *addr)
{
	if (pchlb_addr_is_v4(addr))
		return addr->bytes[12] == 127;
	return !addr->halves[0] && addr->halves[1] == __constant_cpu_to_be64(1);
}

PCHLB_INLINE bool pchlb_addr_equal(const union pchlb_addr *a, const union pchlb_addr *b)
{
	return a->halves[0] == b->halves[0] && a->halves[1] == b->halves[1];
}

/* The first address of the prefix that holds @addr, and in which the last @host_bits vary. */
PCHLB_INLINE union pchlb_addr pchlb_addr_network(const union pchlb_addr *addr, __u8 host_bits)
{
	__u64 half = __constant_cpu_to_be64(~0ULL << host_bits % 64);

	if (host_bits < 64)
		return (union pchlb_addr){ .halves = { addr->halves[0], addr->halves[1] & half } };
	return (union pchlb_addr){ .halves = { addr->halves[0] & half } };
}

#endif
