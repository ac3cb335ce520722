/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the programs at ingress do with a packet. */
#ifndef PCHLB_BPF_BALANCE_H
#define PCHLB_BPF_BALANCE_H

#include "fast_path.h"
#include "lib/vlan.h"
#include "slow_path.h"

static __always_inline __be16 type_before(const void *ip)
{
	return ((const __be16 *)ip)[-1];
}

/*
 * At XDP a frame may have a VLAN tag in it. That comes off before the fast path, so that all
 * headers are at constant offsets, and goes back on unless the packet is sent. At tc the kernel has
 * taken it off.
 */
static __always_inline int try_fast_path(hook_ctx *ctx)
{
	const void *ip = untagged_header(ctx, true);
	__be16 type;
	int verdict;
	__u32 tag;

	if (unlikely(!ip))
		return VERDICT_SLOW_PATH;
	type = type_before(ip);
	tag = tag_of(ip - ETH_HLEN);
	if (!HOOK_IS_TC && unlikely(type != bpf_htons(ETH_P_IP)) && is_vlan(type)) {
		remove_tag(ctx, (void *)ip - ETH_HLEN);
		ip = untagged_header(ctx, true);
		type = ip ? type_before(ip) : 0;
	}
	verdict = fast_path(ctx, ip, type);
	if (likely(verdict != VERDICT_SLOW_PATH) && verdict != HOOK_PASS)
		return verdict;
	return restore_tag(ctx, tag) ? verdict : HOOK_DROP;
}

static __always_inline int balance(hook_ctx *ctx)
{
	int verdict = try_fast_path(ctx);

	return likely(verdict != VERDICT_SLOW_PATH) ? verdict : slow_path_at_ingress(ctx);
}

#endif
