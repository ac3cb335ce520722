/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Taking the VLAN tag out of a frame at XDP, and putting it back. */
#ifndef PCHLB_BPF_LIB_VLAN_H
#define PCHLB_BPF_LIB_VLAN_H

#include "parse.h"

#define MAC_WORDS 3 /* the two MAC addresses */

/* A tag if is_tag() says so; else the Ethernet type and what follows it. */
static __always_inline __u32 word_after_macs(hook_ctx *ctx)
{
	const __u32 *word = hook_header(ctx, 2 * ETH_ALEN, sizeof(*word));

	return likely(word) ? *word : 0;
}

static __always_inline bool is_tag(__u32 word)
{
	return is_vlan(bpf_htons(bpf_ntohl(word) >> 16));
}

static __always_inline bool remove_tag(hook_ctx *ctx)
{
	__u32 *words = hook_header(ctx, 0, ETH_HLEN + sizeof(struct vlan_hdr));

	if (!words)
		return false;
	for (int i = MAC_WORDS; i > 0; i--)
		words[i] = words[i - 1];
	/* This cannot fail, since a whole Ethernet header remains. */
	bpf_xdp_adjust_head((struct xdp_md *)ctx, sizeof(struct vlan_hdr));
	return true;
}

/* There is always room, since the tag was there before. */
static __always_inline bool restore_tag(hook_ctx *ctx, __u32 tag)
{
	__u32 *words;

	if (bpf_xdp_adjust_head((struct xdp_md *)ctx, -(int)sizeof(tag)))
		return false;
	words = hook_header(ctx, 0, ETH_HLEN + sizeof(tag));
	if (!words)
		return false;
	for (int i = 0; i < MAC_WORDS; i++)
		words[i] = words[i + 1];
	words[MAC_WORDS] = tag;
	return true;
}

#endif
