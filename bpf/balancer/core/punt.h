/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * XDP cannot queue a packet, segment one, or transmit on most virtual devices. It passes such a
 * packet untouched to the assistant: this same datapath at tc, which sleeps unless called.
 */
#ifndef PCHLB_BPF_CORE_PUNT_H
#define PCHLB_BPF_CORE_PUNT_H

#include "lib/stats.h"
#include "maps.h"

PCHLB_GLOBAL int leave_to_assistant(void)
{
	__u64 until = bpf_jiffies64() + state.hz;

	if (state.assist_until != until)
		state.assist_until = until;
	count(PCHLB_ASSISTED);
	return XDP_PASS;
}

static __always_inline bool assistant_is_called(void)
{
	return bpf_jiffies64() < state.assist_until;
}

#endif
