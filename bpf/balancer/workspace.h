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
		struct learnt_id quic;
		struct pchlb_next_hop hop; /* a copy, so it works even if the table has no room */
	};
};

/*
 * In a program that has the fast path too, the workspace is here instead of on the stack. That is
 * safe at ingress, where a CPU finishes one run of a program before it starts the next.
 */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct workspace));
} pchlb_workspace SEC(".maps") __weak;

#endif
