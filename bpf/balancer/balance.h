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
 * headers are at constant offsets, and balance() puts it back unless the packet is sent. At tc the
 * kernel has taken it off.
 */
static __always_inline int try_fast_path(hook_ctx *ctx, __u32 *tag)
{
	const void *ip = untagged_header(ctx, true);
	__be16 type;

	if (unlikely(!ip))
		return VERDICT_SLOW_PATH;
	type = type_before(ip);
	if (!HOOK_IS_TC && unlikely(type != bpf_htons(ETH_P_IP)) && is_vlan(type)) {
		*tag = remove_tag(ctx, (void *)ip - ETH_HLEN);
		ip = untagged_header(ctx, true);
		type = ip ? type_before(ip) : 0;
	}
	return fast_path(ctx, ip, type);
}

static __always_inline int balance(hook_ctx *ctx)
{
	/* With a plain 0, the verifier would check the whole path once more for a real tag. */
	__u32 tag = state.zero;
	int verdict = try_fast_path(ctx, &tag);

	if (unlikely(verdict == VERDICT_SLOW_PATH))
		return restore_tag(ctx, tag) ? slow_path_at_ingress(ctx) : HOOK_DROP;
	return verdict != HOOK_PASS || restore_tag(ctx, tag) ? verdict : HOOK_DROP;
}

#endif
