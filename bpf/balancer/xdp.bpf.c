// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at XDP. The command recognises its programs by their names. */
#include "lib/hook_xdp.h"
#include "balance.h"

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
