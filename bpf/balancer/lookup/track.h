/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows track": a flow keeps its backend for as long as that is alive. flow.h has the tables.
 *
 * CPUs share them without locks. An entry is claimed by exchanging its lease, and then gets its
 * tag; all other writes are plain, and the worst that a race does is to forget a flow, which then
 * goes by the hash and is entered again.
 */
#ifndef PCHLB_BPF_LOOKUP_TRACK_H
#define PCHLB_BPF_LOOKUP_TRACK_H

#include "balancer/core/maps.h"
#include "lib/parse.h"
#include "lib/stats.h"

struct tracking {
	__u64 tag;
	__u64 hash;
};

enum recall {
	FLOW_KNOWN,
	FLOW_UNKNOWN,
	FLOW_ORPHANED, /* its backend is down or gone */
};

static __always_inline struct pchlb_flow *flow_at(__u32 place)
{
	struct pchlb_flow_line *line = array_at(&pchlb_flows, place / PCHLB_LINE_FLOWS);

	if (!line)
		return NULL;
	barrier_var(line); /* or clang may add to it before the test, which the verifier refuses */
	return &line->flows[place % PCHLB_LINE_FLOWS];
}

static __always_inline enum pchlb_flow_state flow_state(__u32 owner)
{
	return owner >> PCHLB_STATE_SHIFT;
}

/* Whether @owner is still a backend of this service, and not down. */
static __always_inline bool owner_is_alive(const struct pchlb_service *service, __u32 owner)
{
	const struct pchlb_service_extra *extra = extra_at(service->line);
	const struct pchlb_backend *backend = backend_at(owner & PCHLB_ID_MASK);
	__u32 position;

	if (!extra || !backend)
		return false;
	position = backend->member & PCHLB_ID_MASK;
	return pchlb_owner(owner & PCHLB_ID_MASK, backend->member) == (owner & PCHLB_OWNER_MASK) &&
	       position < extra->span &&
	       pchlb_word(service->line + pchlb_after_table(service), position) ==
		       (PCHLB_MEMBER_ALIVE | (owner & PCHLB_ID_MASK));
}

static __always_inline struct pchlb_syn_line *syn_line(const struct tracking *flow)
{
	return array_at(&pchlb_syns, flow->hash % PCHLB_SYN_LINES);
}

static __always_inline struct pchlb_syn *syn_of(struct pchlb_syn_line *line,
						const struct tracking *flow)
{
	for (int i = 0; i < PCHLB_LINE_SYNS; i++)
		if (unlikely(line->syns[i].flow == flow->hash >> 32))
			return &line->syns[i];
	return NULL;
}

/* The flow's own place, or a free one, or else any. */
static __always_inline struct pchlb_syn *syn_place(struct pchlb_syn_line *line,
						   const struct tracking *flow)
{
	struct pchlb_syn *syn = syn_of(line, flow);
	__u32 now = ticks();

	for (int i = 0; !syn && i < PCHLB_LINE_SYNS; i++)
		if (line->syns[i].lease.expires <= now)
			syn = &line->syns[i];
	return syn ?: &line->syns[(flow->hash >> 32) % PCHLB_LINE_SYNS];
}

/*
 * The handshake that this packet repeats or completes. The sequence number tells a new connection
 * on an old one's ports from a forged or stray SYN, which must not move the old one.
 */
static __always_inline struct pchlb_syn *find_syn(const struct packet *pkt,
						  const struct tracking *flow)
{
	struct pchlb_syn_line *line = pkt->tcp_flags ? syn_line(flow) : NULL;
	struct pchlb_syn *syn = line ? syn_of(line, flow) : NULL;

	if (likely(!syn) || syn->lease.expires <= ticks())
		return NULL;
	/* The first segments after the SYN may be lost or come out of order. */
	return bpf_ntohl(pkt->seq) + packet_opens(pkt) - syn->seq <=
			       (packet_opens(pkt) ? 0 : 0xffff) ?
		       syn :
		       NULL;
}

static __always_inline union pchlb_lease renewed(const struct packet *pkt,
						 const struct pchlb_service *service, __u32 owner,
						 enum pchlb_flow_state phase)
{
	__u32 idle = service->idle;

	if (pkt->tcp_flags & (TCP_FIN | TCP_RST) || phase == PCHLB_FLOW_CLOSING) {
		phase = PCHLB_FLOW_CLOSING;
		idle = seconds_to_ticks(PCHLB_CLOSING_SECONDS);
	}
	return (union pchlb_lease){ .owner = (owner & PCHLB_OWNER_MASK) |
					     (__u32)phase << PCHLB_STATE_SHIFT,
				    .expires = ticks() + idle };
}

/* The place of a flow that has not expired, or -1. */
PCHLB_GLOBAL int find_place(__u64 tag, __u32 home)
{
	__u32 now = ticks();

	for (__u32 i = 0; i < PCHLB_GROUP_FLOWS; i++) {
		const struct pchlb_flow *entry = flow_at(home ^ i);

		if (entry && entry->tag == tag && entry->lease.expires > now)
			return (int)(home ^ i);
	}
	return -1;
}

static __always_inline struct pchlb_flow *find_flow(const struct tracking *flow)
{
	__u32 home = pchlb_flow_home(flow->hash, state.limits.flows);
	struct pchlb_flow_line *line = array_at(&pchlb_flows, home / PCHLB_LINE_FLOWS);
	__u32 now = ticks();

	for (int i = 0; line && i < PCHLB_LINE_FLOWS; i++)
		if (line->flows[i].tag == flow->tag && likely(line->flows[i].lease.expires > now))
			return &line->flows[i];
	return flow_at(find_place(flow->tag, home));
}

/* How long the entry would be missed: not at all if it has expired, for ever if established. */
static __always_inline __u32 eviction_cost(__u32 place)
{
	const struct pchlb_flow *entry = flow_at(place);

	if (entry && entry->lease.expires <= ticks())
		return 0;
	return entry && flow_state(entry->lease.owner) != PCHLB_FLOW_ESTABLISHED ?
		       entry->lease.expires :
		       ~0U;
}

/* A place is ranked by its cost, and then by its distance from home. */
PCHLB_GLOBAL __u64 better_place(__u64 best, __u32 home, __u32 distance)
{
	__u64 rank = (__u64)eviction_cost(home ^ distance) << 32 | distance;

	return min(best, rank);
}

PCHLB_GLOBAL int enter_flow(__u64 tag, __u32 home, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(find_place(tag, home));
	__u64 best = ~0ULL, old;

	if (entry) {
		entry->lease.both = lease;
		return 0;
	}
	for (__u32 i = 0; i < PCHLB_GROUP_FLOWS && best >> 32; i++)
		best = better_place(best, home, i);
	home ^= best % PCHLB_GROUP_FLOWS;
	entry = flow_at(home);
	if (!entry)
		return 0;
	old = READ_ONCE(entry->lease.both);
	if (eviction_cost(home) == ~0U ||
	    __sync_val_compare_and_swap(&entry->lease.both, old, lease) != old)
		return count(PCHLB_FLOW_TABLE_FULL);
	entry->tag = tag;
	return 0;
}

static __always_inline struct tracking tracking_of(const struct packet *pkt,
						   const struct pchlb_service *service)
{
	__u64 tag = pchlb_flow_tag(state.secret, service->mark, &pkt->src, pkt->ports);

	return (struct tracking){ tag, pchlb_flow_hash(state.secret, tag) };
}

/* Enters a flow whose handshake is complete. */
PCHLB_GLOBAL int promote(struct pchlb_syn *syn, __u64 tag, __u64 hash, __u64 lease)
{
	enter_flow(tag, pchlb_flow_home(hash, state.limits.flows), lease);
	if (syn)
		*syn = (struct pchlb_syn){};
	return 0;
}

/* Sets the backend of a flow that is known. */
static __always_inline enum recall
recall_flow(struct packet *pkt, const struct pchlb_service *service, const struct tracking *flow)
{
	struct pchlb_syn *syn = find_syn(pkt, flow);
	struct pchlb_flow *entry = NULL;
	union pchlb_lease lease;

	if (!syn && !packet_opens(pkt))
		entry = find_flow(flow);
	if (!syn && !entry)
		return FLOW_UNKNOWN;
	lease.both = syn ? READ_ONCE(syn->lease.both) : READ_ONCE(entry->lease.both);
	if (unlikely(!owner_is_alive(service, lease.owner)))
		return FLOW_ORPHANED;
	pkt->choice.backend = lease.owner & PCHLB_ID_MASK;
	if (entry && !(pkt->flags & PACKET_ICMP_ERROR)) {
		__u64 both = renewed(pkt, service, lease.owner,
				     flow_state(lease.owner) ?: PCHLB_FLOW_ESTABLISHED)
				     .both;

		/* A busy flow then leaves its line clean, and shared between CPUs. */
		if (both != lease.both)
			entry->lease.both = both;
	} else if (syn && !packet_opens(pkt)) {
		promote(syn, flow->tag, flow->hash,
			renewed(pkt, service, lease.owner, PCHLB_FLOW_ESTABLISHED).both);
	}
	return FLOW_KNOWN;
}

/* Notes the backend that the hash has chosen, once the packet has gone there. */
static __always_inline void remember_flow(const struct packet *pkt,
					  const struct pchlb_service *service,
					  const struct tracking *flow, enum recall recall)
{
	const struct pchlb_backend *backend = backend_at(pkt->choice.backend);
	struct pchlb_syn_line *line = syn_line(flow);
	struct pchlb_syn *syn;
	__u32 owner;

	if (!backend || !line || pkt->flags & PACKET_ICMP_ERROR)
		return;
	if (recall == FLOW_ORPHANED)
		count(PCHLB_FLOW_MOVED);
	owner = pchlb_owner(pkt->choice.backend, backend->member);
	if (!packet_opens(pkt)) {
		enter_flow(flow->tag, pchlb_flow_home(flow->hash, state.limits.flows),
			   renewed(pkt, service, owner, PCHLB_FLOW_NEW).both);
		return;
	}
	syn = syn_place(line, flow);
	syn->flow = flow->hash >> 32;
	syn->seq = bpf_ntohl(pkt->seq) + 1;
	syn->lease.owner = owner | (__u32)PCHLB_FLOW_HALF_OPEN << PCHLB_STATE_SHIFT;
	syn->lease.expires = ticks() + seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS);
}

#endif
