/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the programs at ingress do with a packet. */
#ifndef PCHLB_BPF_BALANCE_H
#define PCHLB_BPF_BALANCE_H

#include "fast_path.h"
#include "lib/vlan.h"
#include "slow_path.h"

/*
 * At XDP a frame may have a VLAN tag in it. That comes off before the fast path, so that all
 * headers are at constant offsets, and goes back on unless the packet is sent. At tc the kernel has
 * taken it off.
 */
static __always_inline int balance(hook_ctx *ctx)
{
	const __be16 *type =
		hook_header(ctx, 2 * ETH_ALEN, sizeof(struct vlan_hdr) + sizeof(*type));
	__be16 inner_type;
	__u32 tag;
	int verdict;

	if (unlikely(!type))
		return hook_shows(ctx, ETH_HLEN + MAX_HEADER_BYTES) ? HOOK_PASS : punt();
	tag = *(const __u32 *)type;
	inner_type = *type;
	if (!HOOK_IS_TC && unlikely(inner_type != bpf_htons(ETH_P_IP)) && is_vlan(inner_type)) {
		inner_type = type[2];
		remove_tag(ctx, (void *)type - 2 * ETH_ALEN);
	}
	verdict = fast_path(ctx, inner_type);
	if (unlikely(verdict == VERDICT_SLOW_PATH))
		return restore_tag(ctx, tag) ? slow_path_at_ingress(ctx) : HOOK_DROP;
	return verdict != HOOK_PASS || restore_tag(ctx, tag) ? verdict : HOOK_DROP;
}

#endif
