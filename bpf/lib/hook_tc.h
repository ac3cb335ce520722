/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The hook layer at tc. hook_xdp.h describes the functions. */
#ifndef PCHLB_BPF_LIB_HOOK_TC_H
#define PCHLB_BPF_LIB_HOOK_TC_H

#include "abi/layout.h"
#include "checksum.h"

typedef struct __sk_buff hook_ctx;

#define HOOK_IS_TC true
#define HOOK_PASS TC_ACT_UNSPEC /* the next filter gets its turn */
#define HOOK_DROP TC_ACT_SHOT
#define HOOKED(name) tc_##name

static __always_inline void *linear_header(hook_ctx *ctx, __u32 off, __u32 len)
{
	void *header = ctx_pointer(ctx, data) + (off & HOOK_MAX_OFFSET);

	barrier_var(header); /* see hook_header() in hook_xdp.h */
	return header + len <= ctx_pointer(ctx, data_end) ? header : NULL;
}

static __always_inline void *hook_header(hook_ctx *ctx, __u32 off, __u32 len)
{
	void *header = linear_header(ctx, off, len);

	if (likely(header))
		return header;
	return bpf_skb_pull_data(ctx, off + len) ? NULL : linear_header(ctx, off, len);
}

static __always_inline bool hook_read(hook_ctx *ctx, __u32 off, void *to, __u32 len)
{
	return !bpf_skb_load_bytes(ctx, off, to, len);
}

static __always_inline bool hook_holds(hook_ctx *ctx, __u32 len)
{
	return ctx->len >= len;
}

static __always_inline bool hook_shows(hook_ctx *ctx, __u32 len)
{
	return true;
}

static __always_inline __u32 hook_len(hook_ctx *ctx)
{
	return ctx->len;
}

static __always_inline __u32 hook_ifindex(hook_ctx *ctx)
{
	return ctx->ifindex;
}

static __always_inline bool hook_is_for_host(hook_ctx *ctx)
{
	return ctx->pkt_type == PACKET_HOST;
}

static __always_inline __u16 hook_vlan(hook_ctx *ctx)
{
	return ctx->vlan_present ? ctx->vlan_tci & VLAN_ID_MASK : 0;
}

static __always_inline bool hook_is_local(hook_ctx *ctx)
{
	return !ctx->ingress_ifindex;
}

static __always_inline __u32 hook_checked_backend(hook_ctx *ctx)
{
	return (ctx->mark & ~PCHLB_ID_MASK) == PCHLB_CHECK_FWMARK ? ctx->mark & PCHLB_ID_MASK : 0;
}

static __always_inline void hook_forget_check(hook_ctx *ctx)
{
	if (hook_checked_backend(ctx))
		ctx->mark = 0;
}

static __always_inline bool hook_adjust_checksum(hook_ctx *ctx, __u32 off, __u64 pseudo, __u64 rest,
						 bool optional)
{
	__u64 flags = optional ? BPF_F_MARK_MANGLED_0 : 0;

	return !bpf_l4_csum_replace(ctx, off, 0, csum_reduce(pseudo), flags | BPF_F_PSEUDO_HDR) &&
	       !bpf_l4_csum_replace(ctx, off, 0, csum_reduce(rest), flags);
}

static __always_inline __u32 hook_gso_size(hook_ctx *ctx)
{
	return ctx->gso_size;
}

static __always_inline __u32 hook_segments(hook_ctx *ctx)
{
	return ctx->gso_segs ?: 1;
}

static __always_inline __u32 hook_big_len(hook_ctx *ctx, __u32 l3)
{
	return ctx->gso_size ? ctx->len - l3 : 0;
}

/* The outer VLAN tag is kept beside the frame here, so the link header in it is always plain. */
static __always_inline __u32 hook_link_len(bool tagged)
{
	return ETH_HLEN;
}

static __always_inline bool hook_has_headroom(hook_ctx *ctx, __u32 len)
{
	return true;
}

static __always_inline bool hook_reframe(hook_ctx *ctx, __u32 l3, __u32 link, __u32 outer,
					 __u64 tunnel)
{
	if (ctx->vlan_present && bpf_skb_vlan_pop(ctx))
		return false;
	for (__u32 i = 0; i < MAX_VLAN_TAGS && ETH_HLEN + i * sizeof(struct vlan_hdr) < l3; i++)
		if (bpf_skb_vlan_pop(ctx))
			return false;
	return !outer || !bpf_skb_adjust_room(ctx, (int)outer, BPF_ADJ_ROOM_MAC,
					      tunnel | BPF_F_ADJ_ROOM_FIXED_GSO);
}

/* The room was zeroed, so a checksum of the whole packet from the NIC only has to grow. */
static __always_inline void hook_wrote(hook_ctx *ctx, __u32 off, __u32 len)
{
	void *bytes = linear_header(ctx, off, len);

	if (bytes)
		bpf_csum_update(ctx, bpf_csum_diff(NULL, 0, bytes, len, 0));
}

static __always_inline bool hook_add_tag(hook_ctx *ctx, __u16 vlan)
{
	return !vlan || !bpf_skb_vlan_push(ctx, bpf_htons(ETH_P_8021Q), vlan);
}

static __always_inline int hook_send(hook_ctx *ctx, __u32 ifindex)
{
	return (int)bpf_redirect(ifindex, 0);
}

#endif
