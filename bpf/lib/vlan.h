/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Taking the VLAN tag out of a frame at XDP, and putting it back. */
#ifndef PCHLB_BPF_LIB_VLAN_H
#define PCHLB_BPF_LIB_VLAN_H

#include "parse.h"

#define MAC_WORDS 3 /* the two MAC addresses */

/* @words is the start of a frame that has a tag and the Ethernet type after it. Returns the tag. */
static __always_inline __u32 remove_tag(hook_ctx *ctx, __u32 *words)
{
	__u32 tag = words[MAC_WORDS];

	for (int i = MAC_WORDS; i > 0; i--)
		words[i] = words[i - 1];
	/* This cannot fail, since a whole Ethernet header remains. */
	bpf_xdp_adjust_head((struct xdp_md *)ctx, sizeof(struct vlan_hdr));
	return tag;
}

/* Does nothing if @tag is 0. There is always room, since the tag was there before. */
static __always_inline bool restore_tag(hook_ctx *ctx, __u32 tag)
{
	__u32 *words;

	if (HOOK_IS_TC || likely(!tag))
		return true;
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
