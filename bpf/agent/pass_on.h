/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The agent's side of a second chance: sending a packet on to the next hop. */
#ifndef PCHLB_BPF_AGENT_PASS_ON_H
#define PCHLB_BPF_AGENT_PASS_ON_H

#include "abi/agent.h"
#include "lib/checksum.h"
#include "lib/parse.h"

/*
 * The addresses that this host had when the agent was attached. The kernel cannot be asked, because
 * it answers no route lookup on a host that does not forward.
 */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_AGENT_MAX_ADDRESSES);
	__type(key, union pchlb_addr);
	__type(value, __u8);
} pchlb_own SEC(".maps");

/* No list is longer, because a GUE header has room for no more IPv4 addresses. */
#define MAX_LISTED_HOPS GUE_WORDS_MASK

static __always_inline __u32 hops_offset(const struct packet *outer)
{
	return outer->l4 + sizeof(struct udphdr) + sizeof(struct gue_hdr);
}

static __always_inline bool read_hop(hook_ctx *ctx, const struct packet *outer, __u32 index,
				     union pchlb_addr *hop)
{
	__u32 off = hops_offset(outer) + pchlb_hops_len(index, outer->v4);

	if (!outer->v4)
		return hook_read(ctx, off, hop, sizeof(*hop));
	pchlb_addr_set_v4(hop, 0);
	return hook_read(ctx, off, &hop->words[3], sizeof(hop->words[3]));
}

PCHLB_GLOBAL bool hop_is_this_host(hook_ctx *ctx, const struct packet *outer, __u8 index)
{
	union pchlb_addr hop = {};

	return outer && read_hop(ctx, outer, index, &hop) &&
	       (pchlb_addr_equal(&hop, &outer->dst) || bpf_map_lookup_elem(&pchlb_own, &hop));
}

/*
 * The index of the first hop from @next on that is another host, or @count if there is none. A
 * packet that was sent to this host's own address would never arrive.
 */
PCHLB_GLOBAL __u32 skip_own_hops(hook_ctx *ctx, const struct packet *outer, __u32 next, __u32 count)
{
	for (__u32 i = 0; i < MAX_LISTED_HOPS && next + i < count; i++)
		if (!hop_is_this_host(ctx, outer, next + i))
			return next + i;
	return count;
}

static __always_inline bool store(hook_ctx *ctx, __u32 off, const void *from, __u32 len)
{
	return !bpf_skb_store_bytes(ctx, off, from, len, BPF_F_RECOMPUTE_CSUM);
}

/* From this host to @hop. The index only rises, so no list can make a packet loop. */
PCHLB_GLOBAL bool readdress(hook_ctx *ctx, const struct packet *outer, const union pchlb_addr *hop,
			    __u8 next)
{
	__u16 no_checksum = 0;

	if (!outer || !hop ||
	    !store(ctx, hops_offset(outer) + offsetof(struct hops_hdr, next), &next,
		   sizeof(next)) ||
	    !store(ctx, outer->l4 + offsetof(struct udphdr, check), &no_checksum,
		   sizeof(no_checksum)))
		return false;
	if (!outer->v4)
		return store(ctx, ETH_HLEN + offsetof(struct ipv6hdr, saddr), &outer->dst,
			     sizeof(*hop)) &&
		       store(ctx, ETH_HLEN + offsetof(struct ipv6hdr, daddr), hop, sizeof(*hop));
	return !bpf_skb_store_bytes(ctx, ETH_HLEN + offsetof(struct iphdr, saddr),
				    (__be32[]){ outer->dst.words[3], hop->words[3] },
				    2 * sizeof(__be32), 0) &&
	       !bpf_l3_csum_replace(ctx, ETH_HLEN + offsetof(struct iphdr, check),
				    outer->src.words[3], hop->words[3], sizeof(__be32));
}

#endif
