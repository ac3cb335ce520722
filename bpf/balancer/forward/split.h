/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Fragmenting an IPv4 packet that is too big and has no DF. The client's packet is cut, not the
 * tunnel's, so that the agent has nothing to reassemble (RFC 2003, 5.1).
 */
#ifndef PCHLB_BPF_FORWARD_SPLIT_H
#define PCHLB_BPF_FORWARD_SPLIT_H

#include "balancer/core/maps.h"
#include "lib/skb.h"
#include "lib/stats.h"

#define MAX_TAIL 8192

PER_CPU_VALUE(MAX_TAIL) pchlb_scratch SEC(".maps") __weak;

static __always_inline bool set_ipv4_field(hook_ctx *ctx, __u32 field, __u16 value)
{
	__be16 before, after = bpf_htons(value);

	return hook_read(ctx, ETH_HLEN + field, &before, sizeof(before)) &&
	       skb_write(ctx, ETH_HLEN + field, &after, sizeof(after)) &&
	       !bpf_l3_csum_replace(skb_of(ctx), ETH_HLEN + offsetof(struct iphdr, check), before,
				    after, sizeof(after));
}

PCHLB_GLOBAL bool HOOKED(requeue_fragment)(hook_ctx *ctx, __u32 len, __u16 frag_off)
{
	return skb_trim(ctx, ETH_HLEN + len) &&
	       set_ipv4_field(ctx, offsetof(struct iphdr, tot_len), len) &&
	       set_ipv4_field(ctx, offsetof(struct iphdr, frag_off), frag_off) &&
	       skb_requeue_copy(ctx);
}

/* Both parts come round again as fragments, and the second is cut once more if need be. */
PCHLB_GLOBAL bool HOOKED(split)(hook_ctx *ctx, const struct packet *pkt)
{
	void *scratch = array_at(&pchlb_scratch, 0);
	__u32 header, head;
	__be16 frag_off;
	__u64 tail;

	if (!pkt || !scratch)
		return false;
	header = pkt->l4 - pkt->l3;
	head = (pkt->mtu - header) & ~7;
	tail = pkt->len - header - head;
	if (pkt->l3 != ETH_HLEN || pkt->mtu < IPV4_MIN_REASSEMBLY / 2 || hook_gso_size(ctx) ||
	    pkt->flags & PACKET_ICMP_ERROR || HOOKED(checksum_is_pending)(ctx, pkt))
		return false;
	if (tail > MAX_TAIL || !hook_read(ctx, pkt->l4 + head, scratch, bounded(tail, MAX_TAIL)) ||
	    !hook_read(ctx, ETH_HLEN + offsetof(struct iphdr, frag_off), &frag_off,
		       sizeof(frag_off)) ||
	    !HOOKED(requeue_fragment)(ctx, header + head, bpf_ntohs(frag_off) | IP_MF) ||
	    !skb_trim(ctx, pkt->l4 + tail) ||
	    !skb_write(ctx, pkt->l4, scratch, bounded(tail, MAX_TAIL)) ||
	    !HOOKED(requeue_fragment)(ctx, header + tail, bpf_ntohs(frag_off) + head / 8))
		return false;
	count(PCHLB_SPLIT);
	return true;
}

#endif
