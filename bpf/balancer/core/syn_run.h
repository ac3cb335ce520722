/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Noting the SYNs that nothing follows. abi/backend.h explains the runs. */
#ifndef PCHLB_BPF_CORE_SYN_RUN_H
#define PCHLB_BPF_CORE_SYN_RUN_H

#include "traffic.h"

static __always_inline void start_run(struct pchlb_syn_run *run, __u32 now)
{
	if (run->syns >= PCHLB_LONG_RUN_SYNS ||
	    run->last - run->first >= seconds_to_ticks(PCHLB_LONG_RUN_SECONDS))
		run->long_run_ended = run->last;
	run->answered = run->last;
	run->first = now;
	run->syns = 0;
	run->credit = 0;
}

static __always_inline void pay_for_strays(struct pchlb_syn_run *run, __u32 strays, __u32 now)
{
	bool stale = now - run->last >= seconds_to_ticks(PCHLB_LONG_RUN_SECONDS);

	if (run->syns && pchlb_run_goes_on(run, strays, stale))
		run->credit -= strays * PCHLB_SYNS_PER_STRAY;
	else
		start_run(run, now);
}

/* @packets is the backend's count on this CPU, with the SYN in it. */
static __always_inline void add_syn(struct pchlb_syn_run *run, __u32 packets)
{
	__u32 now = ticks(), strays = packets - run->packets - 1;

	/* A SYN's cost matters most in a flood, and then it nearly always follows another. */
	if (unlikely(strays) || unlikely(!run->syns))
		pay_for_strays(run, strays, now);
	if (run->credit < PCHLB_MAX_RUN_CREDIT)
		run->credit++;
	run->packets = packets;
	run->last = now;
	run->syns++;
}

/*
 * For a packet that count_traffic() has just counted, and for which it has returned @packets.
 *
 * Two kinds of packet neither add to a run nor end it, because they do not show that a client can
 * connect. This host may reach a backend whose replies to everyone else are lost. And an ICMP error
 * may be the very report that a SYN-ACK was lost.
 */
static __always_inline void track_syn_run(hook_ctx *ctx, const struct packet *pkt,
					  struct pchlb_chunk *chunk, __u32 packets)
{
	bool ignored = hook_is_local(ctx) || pkt->flags & PACKET_ICMP_ERROR;
	struct pchlb_syn_run *run;

	if (likely(!packet_opens(pkt) && !ignored) || pkt->flags & PACKET_REPLY)
		return;
	run = element_at(chunk->runs, below(pkt->choice.backend, PCHLB_CHUNK_IDS) * sizeof(*run));
	if (ignored)
		run->packets += pkt->segments;
	else
		add_syn(run, packets);
}

#endif
