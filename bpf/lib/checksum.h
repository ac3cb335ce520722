/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The Internet checksum. Sums are taken over words as they lie in memory (RFC 1071). */
#ifndef PCHLB_BPF_LIB_CHECKSUM_H
#define PCHLB_BPF_LIB_CHECKSUM_H

#include "kernel.h"

/*
 * Folds a sum below 2^48 to 16 bits. The factor is 2^64 / 0xffff, rounded down, so the product's
 * top holds the remainder by 0xffff, and all ones for a positive multiple.
 */
static __always_inline __u16 csum_reduce(__u64 sum)
{
	return sum * 0x0001000100010001 >> 48;
}

static __always_inline __u16 csum_fold(__u64 sum)
{
	return ~csum_reduce(sum);
}

static __always_inline __u64 csum_addr(const union pchlb_addr *addr, bool v4)
{
	return (v4 ? 0 : (__u64)addr->words[0] + addr->words[1] + addr->words[2]) + addr->words[3];
}

static __always_inline __u64 csum_pseudo(const union pchlb_addr *src, const union pchlb_addr *dst,
					 bool v4, __u8 proto, __u32 len)
{
	return csum_addr(src, v4) + csum_addr(dst, v4) + bpf_htonl(len) + bpf_htonl(proto);
}

/* For a buffer on the stack whose size is a multiple of 4. */
static __always_inline __u64 csum_buffer(void *buffer, __u32 size)
{
	return (__u32)bpf_csum_diff(NULL, 0, buffer, size, 0);
}

/* The sum of a header without options. */
static __always_inline __u64 csum_ipv4(const struct iphdr *ip)
{
	const __u32 *words = (const __u32 *)ip;

	return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

#endif
