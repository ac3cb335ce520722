/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The hook layer at XDP. hook_tc.h offers the same names, and the datapath is compiled once
 * with each.
 */
#ifndef PCHLB_BPF_LIB_HOOK_XDP_H
#define PCHLB_BPF_LIB_HOOK_XDP_H

#include "checksum.h"

typedef struct xdp_md hook_ctx;

#define HOOK_IS_TC false
#define HOOK_PASS XDP_PASS
#define HOOK_DROP XDP_DROP
/* Global functions share one name space, so those that take a context carry the hook's name. */
#define HOOKED(name) xdp_##name

/*
 * @len bytes at offset @off of the frame, or NULL if it ends sooner. At tc this may move the
 * frame, so it invalidates earlier pointers.
 */
static __always_inline void *hook_header(hook_ctx *ctx, __u32 off, __u32 len)
{
	void *header = ctx_pointer(ctx, data) + (off & HOOK_MAX_OFFSET);

	/*
	 * The verifier remembers a bounds check for the register that was checked. Left alone,
	 * clang may check data + off, and later compute data + off afresh for the access. With a
	 * variable offset the verifier cannot tell that the two are equal, and refuses the access.
	 * The barrier hides from clang where the pointer came from, so it has to keep it.
	 */
	if (!__builtin_constant_p(off))
		barrier_var(header);
	if (unlikely(header + len > ctx_pointer(ctx, data_end)))
		return NULL;
	__builtin_assume(header); /* so that the caller's test for NULL merges with the one above */
	return header;
}

static __always_inline bool hook_read(hook_ctx *ctx, __u32 off, void *to, __u32 len)
{
	return !bpf_xdp_load_bytes(ctx, off, to, len);
}

/* Whether the frame has @len bytes. Only a jumbo frame in several buffers needs the helper. */
static __always_inline bool hook_holds(hook_ctx *ctx, __u32 len)
{
	__u32 linear = ctx_pointer(ctx, data_end) - ctx_pointer(ctx, data);

	return likely(linear >= len) || bpf_xdp_get_buff_len(ctx) >= len;
}

/* Whether hook_header() can give any header that is within the frame's first @len bytes. */
static __always_inline bool hook_shows(hook_ctx *ctx, __u32 len)
{
	__u32 linear = ctx_pointer(ctx, data_end) - ctx_pointer(ctx, data);

	return linear >= len || linear == bpf_xdp_get_buff_len(ctx);
}

static __always_inline __u32 hook_len(hook_ctx *ctx)
{
	return bpf_xdp_get_buff_len(ctx);
}

static __always_inline __u32 hook_ifindex(hook_ctx *ctx)
{
	__u32 ifindex;

	/*
	 * This load becomes three. As an asm with no side effect, it is made once for all of its
	 * uses.
	 */
	asm("%0 = *(u32 *)(%1 + %2)"
	    : "=w"(ifindex)
	    : "r"(ctx), "i"(offsetof(hook_ctx, ingress_ifindex)));
	return ifindex;
}

/* Whether the kernel has found the frame to be for this interface's own MAC address. */
static __always_inline bool hook_is_for_host(hook_ctx *ctx)
{
	return false;
}

/* The VLAN of a tag that is kept beside the frame, or 0. */
static __always_inline __u16 hook_vlan(hook_ctx *ctx)
{
	return 0;
}

/* Whether this host made the packet, which is then on its way out. */
static __always_inline bool hook_is_local(hook_ctx *ctx)
{
	return false;
}

/* The backend that a health check of this host is meant for, or 0. */
static __always_inline __u32 hook_checked_backend(hook_ctx *ctx)
{
	return 0;
}

/* A check in dsr is still addressed to the VIP when it passes the egress program again. */
static __always_inline void hook_forget_check(hook_ctx *ctx)
{
}

/* Adds sums to a TCP or UDP checksum: of changes to the pseudo-header, and to the rest. */
static __always_inline bool hook_adjust_checksum(hook_ctx *ctx, __u32 off, __u64 pseudo, __u64 rest,
						 bool optional)
{
	__u16 *check = hook_header(ctx, off, sizeof(*check));

	if (!check)
		return false;
	if (optional && !*check)
		return true;
	*check = csum_fold((__u16) ~*check + pseudo + rest);
	if (optional && !*check)
		*check = 0xffff;
	return true;
}

/* The payload of each segment of a GSO packet, or 0. */
static __always_inline __u32 hook_gso_size(hook_ctx *ctx)
{
	return 0;
}

/* How many packets this one is on the wire. */
static __always_inline __u32 hook_segments(hook_ctx *ctx)
{
	return 1;
}

/* The length of a GSO packet too long for its header to say, or 0. */
static __always_inline __u32 hook_big_len(hook_ctx *ctx, __u32 l3)
{
	return 0;
}

/* The length of a link header in the frame. */
static __always_inline __u32 hook_link_len(bool tagged)
{
	return tagged ? ETH_HLEN + sizeof(struct vlan_hdr) : ETH_HLEN;
}

/* Whether hook_reframe() could add @len bytes. The frame ends up as it was. */
static __always_inline bool hook_has_headroom(hook_ctx *ctx, __u32 len)
{
	return !bpf_xdp_adjust_head(ctx, -(int)len) && !bpf_xdp_adjust_head(ctx, (int)len);
}

/*
 * Replaces the @l3 bytes of link header with room for @link bytes of a new one and for @outer bytes
 * of tunnel, which @tunnel describes in the terms of bpf_skb_adjust_room().
 */
static __always_inline bool hook_reframe(hook_ctx *ctx, __u32 l3, __u32 link, __u32 outer,
					 __u64 tunnel)
{
	int delta = (int)(l3 - link - outer);

	return likely(!delta) || likely(!bpf_xdp_adjust_head(ctx, delta));
}

/* Tells the hook that new bytes stand where hook_reframe() made room. */
static __always_inline void hook_wrote(hook_ctx *ctx, __u32 off, __u32 len)
{
}

/* Puts a tag beside the frame, if that is where the hook keeps tags. */
static __always_inline bool hook_add_tag(hook_ctx *ctx, __u16 vlan)
{
	return true;
}

static __always_inline int hook_send(hook_ctx *ctx, __u32 ifindex)
{
	return ifindex == hook_ifindex(ctx) ? XDP_TX : (int)bpf_redirect(ifindex, 0);
}

#endif
