/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The TTL of IPv4 and the hop limit of IPv6, which keep a packet from circling. */
#ifndef PCHLB_BPF_LIB_TTL_H
#define PCHLB_BPF_LIB_TTL_H

#include "checksum.h"

static __always_inline bool ttl_runs_out(const void *ip, bool v4)
{
	return (v4 ? ((const struct iphdr *)ip)->ttl : ((const struct ipv6hdr *)ip)->hop_limit) <=
	       1;
}

/* The bytes of an IP header that lower_ttl() needs. */
#define TTL_HEADER_BYTES offsetof(struct iphdr, saddr)

/* The host's own packets have not made a hop yet. */
static __always_inline void lower_ttl(hook_ctx *ctx, void *header, bool v4)
{
	struct ipv6hdr *ip6 = header;
	struct iphdr *ip = header;
	__u32 check;

	if (hook_is_local(ctx))
		return;
	if (!v4) {
		ip6->hop_limit--;
		/* No checksum in the header evens this out in the NIC's sum of the whole packet. */
		if (HOOK_IS_TC)
			bpf_csum_update((struct __sk_buff *)ctx, ~(__u32)bpf_htons(1));
		return;
	}
	check = ip->check + bpf_htons(1 << 8);
	ip->check = check + ((check + 1) >> 16); /* RFC 1624: the result is never all ones */
	ip->ttl--;
}

#endif
