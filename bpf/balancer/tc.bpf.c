// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at tc. The command recognises its programs by their names. */
#include "lib/hook_tc.h"
#include "balance.h"
#include "direct.h"

SEC("tc")
int pchlb_tc(struct __sk_buff *ctx)
{
	if (unlikely(has_note(ctx, NOTE_DIRECT_REPLY)))
		return HOOK_PASS;
	return take_check_reply(ctx, balance(ctx));
}

/*
 * The punt handler: see punt.h. Its section is an alias of "tc", because "tc filter add ... sec tc"
 * needs that section to hold one program only.
 */
SEC("classifier")
int pchlb_assistant(struct __sk_buff *ctx)
{
	if (has_note(ctx, NOTE_DIRECT_REPLY))
		return HOOK_PASS;
	return take_check_reply(ctx, punts_are_recent() ? slow_path_at_ingress(ctx) : HOOK_PASS);
}

/*
 * At egress, so that the host itself can be a client of the NAT modes, and check backends. The "?"
 * keeps it out of the section "tc", and from being loaded unless it is asked for.
 */
SEC("?tc")
int pchlb_egress(struct __sk_buff *ctx)
{
	/* On the stack, because a fragment that this run sends starts another run at once. */
	struct workspace work = {};
	int verdict = hook_is_local(ctx) ? slow_path(ctx, &work, true) : HOOK_PASS;

	return verdict == HOOK_PASS ? guard_direct_flow(ctx, &work) : verdict;
}
