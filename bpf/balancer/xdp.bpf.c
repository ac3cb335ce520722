// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at XDP. The command recognises its programs by their names. */
#include "lib/hook_xdp.h"
#include "fast_path.h"
#include "slow_path.h"

static __always_inline int balance(struct xdp_md *ctx)
{
	int verdict = fast_path(ctx);

	return likely(verdict != VERDICT_SLOW_PATH) ? verdict : slow_path_at_ingress(ctx);
}

SEC("xdp")
int pchlb_xdp(struct xdp_md *ctx)
{
	return balance(ctx);
}

/* For an MTU above a page, which drivers allow only to a program that asks for it. */
SEC("xdp.frags")
int pchlb_xdp_frags(struct xdp_md *ctx)
{
	return balance(ctx);
}
