// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at tc. The command recognises its programs by their names. */
#include "lib/hook_tc.h"
#include "slow_path.h"

SEC("tc")
int pchlb_tc(struct __sk_buff *ctx)
{
	return balance(ctx, false);
}

/*
 * Stands behind XDP: see leave_to_assistant(). It falls asleep within a second of
 * "ip link set ... xdp off". The section is an alias of "tc", which must hold one program only.
 */
SEC("classifier")
int pchlb_assistant(struct __sk_buff *ctx)
{
	return assistant_is_called() ? balance(ctx, false) : HOOK_PASS;
}

/*
 * At egress, so that the host itself can be a client of the NAT modes, and check backends. The "?"
 * keeps it out of the section "tc", and from being loaded unless it is asked for.
 */
SEC("?tc")
int pchlb_egress(struct __sk_buff *ctx)
{
	return hook_is_local(ctx) ? balance(ctx, true) : HOOK_PASS;
}
