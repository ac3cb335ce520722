/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * XDP cannot queue a packet, segment one, or transmit on most virtual devices. It punts such a
 * packet: it passes it untouched to the punt handler, which is this same datapath at tc.
 *
 * The handler acts only within a second of a punt. So "ip link set ... xdp off", which leaves the
 * handler attached, still stops the balancer. The machine may stand still for that second while
 * punted packets wait, as in a live migration. So the first packet to come later gets a moment's
 * grace, for itself and for those behind it.
 */
#ifndef PCHLB_BPF_CORE_PUNT_H
#define PCHLB_BPF_CORE_PUNT_H

#include "lib/stats.h"
#include "maps.h"

#define GRACES_A_SECOND 20

PCHLB_GLOBAL int punt(void)
{
	__u64 until = bpf_jiffies64() + state.hz;

	if (state.punt_until != until) {
		state.punt_until = until;
		state.punt_grace = true;
	}
	count(PCHLB_ASSISTED);
	return XDP_PASS;
}

static __always_inline bool punts_are_recent(void)
{
	if (unlikely(state.punt_grace) && bpf_jiffies64() >= state.punt_until) {
		state.punt_until = bpf_jiffies64() + state.hz / GRACES_A_SECOND;
		state.punt_grace = false;
	}
	/* An XDP program of the generation before notes its punts in the old state. */
	return bpf_jiffies64() < state.punt_until || state.moving;
}

#endif
