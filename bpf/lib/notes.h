/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * What the programs on one host tell each other of a packet. The balancer and the agent may run in
 * either order. The notes go into tc_index, so the firewall mark stays the user's.
 */
#ifndef PCHLB_BPF_LIB_NOTES_H
#define PCHLB_BPF_LIB_NOTES_H

#include "skb.h"

#define NOTE_OWN_TUNNEL 0x9c41 /* the balancer has wrapped it for this host's agent */
#define NOTE_UNWRAPPED 0x9c42 /* the agent has taken it out of a tunnel */
#define NOTE_TRANSLATED 0x9c43 /* so the egress program leaves it alone */
#define NOTE_DIRECT_REPLY 0x9c44 /* it has the port of its direct flow again */

static __always_inline bool has_note(hook_ctx *ctx, __u16 note)
{
	return HOOK_IS_TC && skb_of(ctx)->tc_index == note;
}

static __always_inline void set_note(hook_ctx *ctx, __u16 note)
{
	if (HOOK_IS_TC)
		skb_of(ctx)->tc_index = note;
}

#endif
