/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Editing that only tc can do. At XDP the callers have left the packet to the punt handler, so this
 * compiles there but is never loaded.
 */
#ifndef PCHLB_BPF_LIB_SKB_H
#define PCHLB_BPF_LIB_SKB_H

#include "checksum.h"
#include "parse.h"

#define skb_of(ctx) ((struct __sk_buff *)(ctx))

static __always_inline bool skb_write(hook_ctx *ctx, __u32 off, const void *from, __u32 len)
{
	return !bpf_skb_store_bytes(skb_of(ctx), off, from, len, 0);
}

/* Also ends segmentation offload. */
static __always_inline bool skb_trim(hook_ctx *ctx, __u32 len)
{
	return !bpf_skb_change_tail(skb_of(ctx), len, 0);
}

static __always_inline __u32 checksum_offset(const struct packet *pkt)
{
	return pkt->l4 + pchlb_checksum_offset(pkt->proto);
}

/*
 * Whether a device is yet to fill in the transport's checksum, as after GRO or from a veth. No
 * field says so, but the helper leaves such a checksum alone when told of a change in the data.
 */
PCHLB_GLOBAL bool HOOKED(checksum_is_pending)(hook_ctx *ctx, const struct packet *pkt)
{
	__u16 before, after;

	if (!pkt || !pkt->l4_len ||
	    !hook_read(ctx, checksum_offset(pkt), &before, sizeof(before)) ||
	    bpf_l4_csum_replace(skb_of(ctx), checksum_offset(pkt), 0, 1, sizeof(before)) ||
	    !hook_read(ctx, checksum_offset(pkt), &after, sizeof(after)))
		return false;
	skb_write(ctx, checksum_offset(pkt), &before, sizeof(before));
	return before == after;
}

struct summing {
	hook_ctx *ctx;
	__u32 off, len;
	__u64 sum;
};

#define SUM_CHUNK 32

static long sum_chunk(__u32 index, struct summing *summing)
{
	__u64 len = bounded(min(summing->len - index * SUM_CHUNK, SUM_CHUNK), SUM_CHUNK);
	__u32 chunk[SUM_CHUNK / 4] = {};

	if (!hook_read(summing->ctx, summing->off + index * SUM_CHUNK, chunk, len))
		return 1;
	summing->sum += csum_buffer(chunk, sizeof(chunk));
	return 0;
}

/* The folded sum of @len bytes of the frame. */
PCHLB_GLOBAL __u32 HOOKED(sum_bytes)(hook_ctx *ctx, __u32 off, __u32 len)
{
	struct summing summing = { ctx, off, len };

	bpf_loop(DIV_ROUND_UP(len, SUM_CHUNK), sum_chunk, &summing, 0);
	return csum_reduce(summing.sum);
}

/* Gives the packet as it stands another pass through this hook. */
static __always_inline bool skb_requeue_copy(hook_ctx *ctx)
{
	return !bpf_clone_redirect(skb_of(ctx), hook_ifindex(ctx),
				   hook_is_local(ctx) ? 0 : BPF_F_INGRESS);
}

/*
 * Through loopback with a route attached, as the host's own packets come. Otherwise the host would
 * refuse a source that is its own address, or that another interface leads to.
 */
static __always_inline int skb_deliver_locally(void)
{
	return (int)bpf_redirect_neigh(LOOPBACK_IFINDEX, NULL, 0, 0);
}

#endif
