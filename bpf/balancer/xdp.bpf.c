// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at XDP. The command recognises its programs by their names. */
#include "lib/hook_xdp.h"
#include "fast_path.h"
#include "slow_path.h"

static __always_inline int balance_at_xdp(struct xdp_md *ctx)
{
	const __be16 *proto = hook_header(ctx, offsetof(struct ethhdr, h_proto), sizeof(*proto));
	int verdict = NOT_QUICK;

	if (unlikely(!proto))
		return HOOK_PASS;
	if (*proto == bpf_htons(ETH_P_IP))
		verdict = balance_quickly(ctx, true);
	else if (*proto == bpf_htons(ETH_P_IPV6))
		verdict = balance_quickly(ctx, false);
	return likely(verdict != NOT_QUICK) ? verdict : balance(ctx, false);
}

SEC("xdp")
int pchlb_xdp(struct xdp_md *ctx)
{
	return balance_at_xdp(ctx);
}

/* For an MTU above a page, which drivers allow only to a program that asks for it. */
SEC("xdp.frags")
int pchlb_xdp_frags(struct xdp_md *ctx)
{
	return balance_at_xdp(ctx);
}
