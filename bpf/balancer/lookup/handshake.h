/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Which segments belong to a handshake, and the small table of handshakes in abi/flow.h.
 *
 * The sequence number tells a new connection on an old one's ports from a forged or stray SYN,
 * which must not move the old one.
 */
#ifndef PCHLB_BPF_LOOKUP_HANDSHAKE_H
#define PCHLB_BPF_LOOKUP_HANDSHAKE_H

#include "flow_table.h"

SHARED_ARRAY(struct pchlb_flow_line, PCHLB_SYN_LINES, 0) pchlb_syns SEC(".maps") __weak;

/* The number of a handshake that is in the small table. No flow table has such an entry. */
#define IN_SYN_TABLE (PCHLB_FLOW_TABLES << TABLE_SHIFT)

#define HANDSHAKE_WINDOW 0xffff /* bytes; the most that a SYN-ACK can offer */

/*
 * Whether a segment repeats the SYN of the handshake with @tag, or directly follows it. If its
 * ports are @free, it may also follow segments that were lost. That is too little proof to take the
 * ports from a connection that is still open, whose own SYN may have come again late.
 */
static __always_inline bool continues(__u64 tag, __u8 tcp_flags, __be32 seq, bool free)
{
	/*
	 * A backend that still has an old connection on these ports answers the SYN with an ACK.
	 * The client's RST then has that connection's numbers, and must reach it (RFC 9293, 3.5.1).
	 */
	if (tcp_flags & TCP_RST)
		return true;
	if (opens(tcp_flags))
		return bpf_ntohl(seq) + 1 == (__u32)tag;
	return tcp_flags && bpf_ntohl(seq) - (__u32)tag <= (free ? HANDSHAKE_WINDOW : 0);
}

/* No handshake outlasts the watch that a change puts on its slot. */
static __always_inline __u32 handshake_life(__u32 idle)
{
	return min(idle, seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS));
}

static __always_inline struct pchlb_flow_line *syn_line(__u32 hash)
{
	return array_at(&pchlb_syns, hash % PCHLB_SYN_LINES);
}

static __always_inline void send_for_syn(__u32 hash)
{
	const struct pchlb_flow_line *line = syn_line(hash);

	if (line)
		prefetch(line);
}

/* The entry of the flow with @hash, or NULL. Of two copies from racing CPUs, the last counts. */
static __always_inline struct pchlb_flow *syn_in(struct pchlb_flow_line *line, __u32 hash)
{
#pragma unroll
	for (int i = PCHLB_LINE_FLOWS - 1; line && i >= 0; i--)
		if (pchlb_read_syn(&line->flows[i]).tag >> 32 == hash)
			return &line->flows[i];
	return NULL;
}

/* The lease of the handshake in the small table that a segment continues, or 0. */
PCHLB_GLOBAL __u64 find_syn(__u32 hash, __u8 tcp_flags, __be32 seq, bool free)
{
	const struct pchlb_flow *entry = syn_in(syn_line(hash), hash);
	struct pchlb_flow syn;

	if (!entry)
		return 0;
	syn = pchlb_read_syn(entry);
	if (syn.tag >> 32 != hash || syn.lease.expires <= ticks())
		return 0;
	return continues(syn.tag, tcp_flags, seq, free) ? syn.lease.both : 0;
}

PCHLB_GLOBAL int forget_syn(__u32 hash)
{
	struct pchlb_flow *entry = syn_in(syn_line(hash), hash);

	if (entry)
		*entry = (struct pchlb_flow){};
	return 0;
}

/* For a flow that has no entry in @line: a free one, or else any. */
static __always_inline struct pchlb_flow *syn_victim(struct pchlb_flow_line *line, __u32 hash)
{
	__u32 now = ticks();

#pragma unroll
	for (int i = 0; i < PCHLB_LINE_FLOWS; i++)
		if (line->flows[i].lease.expires <= now)
			return &line->flows[i];
	return element_at(line, below(hash >> 30, PCHLB_LINE_FLOWS) * sizeof(struct pchlb_flow));
}

/* A SYN that is repeated does not prolong its handshake. */
static __always_inline void record_syn(__u32 hash, __be32 seq, union pchlb_lease lease)
{
	__u64 tag = pchlb_seal(pchlb_handshake_tag(hash, bpf_ntohl(seq) + 1), lease);
	struct pchlb_flow_line *line = syn_line(hash);
	struct pchlb_flow *entry;

	if (!line)
		return;
	entry = syn_in(line, hash);
	if (likely(!entry))
		entry = syn_victim(line, hash);
	else if (entry->tag == tag && entry->lease.expires > ticks())
		return;
	WRITE_ONCE(entry->tag, tag);
	WRITE_ONCE(entry->lease.both, lease.both);
}

#endif
