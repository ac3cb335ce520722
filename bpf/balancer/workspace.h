/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Room for a packet's fields, for the global functions that take their address. */
#ifndef PCHLB_BPF_WORKSPACE_H
#define PCHLB_BPF_WORKSPACE_H

#include "balancer/forward/path_mtu.h"
#include "balancer/lookup/learnt_id.h"

/* What the slow path knows of one packet. */
struct workspace {
	struct packet pkt;
	union {
		struct mtu_report report;
		struct bpf_fib_lookup fib;
		struct learnt_id quic;
		struct pchlb_next_hop hop; /* a copy, so it works even if the table has no room */
	};
};

/* A program may be loaded with the maps that an earlier release of the same layout has made. */
_Static_assert(sizeof(struct workspace) == 144, "the workspace keeps its size");

/*
 * In a program that has the fast path too, the workspace is here instead of on the stack. That is
 * safe at ingress, where a CPU finishes one run of a program before it starts the next.
 */
PER_CPU_VALUE(sizeof(struct workspace)) pchlb_workspace SEC(".maps") __weak;

/*
 * A copy of the fast path's packet, for a global function; or NULL. The headers are parsed again,
 * which costs less than if every packet kept all of its fields in case this is needed.
 */
static __always_inline struct packet *copy_packet(hook_ctx *ctx, const struct packet *pkt)
{
	struct workspace *work = array_at(&pchlb_workspace, 0);

	if (!work)
		return NULL;
	work->pkt.tcp_flags = 0;
	work->pkt.choice = pkt->choice;
	return parse_plain(ctx, &work->pkt, pkt->v4) ? &work->pkt : NULL;
}

#endif
