/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows track": a flow keeps its backend for as long as that is alive. flow.h has the tables.
 *
 * CPUs share them without locks. An entry is claimed by exchanging its lease, and then gets its
 * tag; all other writes are plain, and the worst that a race does is to forget a flow, which then
 * goes by the hash and is inserted again.
 */
#ifndef PCHLB_BPF_LOOKUP_TRACK_H
#define PCHLB_BPF_LOOKUP_TRACK_H

#include "balancer/core/maps.h"
#include "lib/parse.h"
#include "lib/stats.h"

struct flow_id {
	__u64 tag;
	__u64 hash;
};

/* What the tables say of a packet's flow. After all but the first, record_flow() has work to do. */
enum flow_status {
	FLOW_KNOWN,
	FLOW_COMPLETES_HANDSHAKE, /* it is known, and moves from the handshakes to the flow table */
	FLOW_UNKNOWN,
	FLOW_ORPHANED, /* its backend is down or gone */
};

static __always_inline struct pchlb_flow *flow_at(__u32 number)
{
	struct pchlb_flow_line *line = array_at(&pchlb_flows, number / PCHLB_LINE_FLOWS);

	if (!line)
		return NULL;
	keep_null_check(line);
	return &line->flows[number % PCHLB_LINE_FLOWS];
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

static __always_inline struct pchlb_syn_line *syn_line(const struct flow_id *flow)
{
	return array_at(&pchlb_syns, flow->hash % PCHLB_SYN_LINES);
}

static __always_inline struct pchlb_syn *syn_of(struct pchlb_syn_line *line,
						const struct flow_id *flow)
{
	for (int i = 0; i < PCHLB_LINE_SYNS; i++)
		if (unlikely(line->syns[i].flow == flow->hash >> 32))
			return &line->syns[i];
	return NULL;
}

/* The flow's own number, or a free one, or else any. */
static __always_inline struct pchlb_syn *syn_victim(struct pchlb_syn_line *line,
						    const struct flow_id *flow)
{
	struct pchlb_syn *syn = syn_of(line, flow);
	__u32 now = ticks();

	for (int i = 0; !syn && i < PCHLB_LINE_SYNS; i++)
		if (line->syns[i].lease.expires <= now)
			syn = &line->syns[i];
	return syn ? syn : &line->syns[(flow->hash >> 32) % PCHLB_LINE_SYNS];
}

/*
 * The handshake that this packet repeats or completes. The sequence number tells a new connection
 * on an old one's ports from a forged or stray SYN, which must not move the old one.
 */
static __always_inline struct pchlb_syn *find_syn(const struct packet *pkt,
						  const struct flow_id *flow)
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

static __always_inline union pchlb_lease lease_for(const struct packet *pkt,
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

/* The number of the entry of a flow that has not expired, or -1. */
PCHLB_GLOBAL int find_entry(__u64 tag, __u32 home)
{
	__u32 now = ticks();

	for (__u32 i = 0; i < PCHLB_BUCKET_FLOWS; i++) {
		const struct pchlb_flow *entry = flow_at(home ^ i);

		if (entry && entry->tag == tag && entry->lease.expires > now)
			return (int)(home ^ i);
	}
	return -1;
}

static __always_inline struct pchlb_flow *find_flow(const struct flow_id *flow)
{
	__u32 home = pchlb_flow_home(flow->hash, state.limits.flows);
	struct pchlb_flow_line *line = array_at(&pchlb_flows, home / PCHLB_LINE_FLOWS);
	__u32 now = ticks();

	for (int i = 0; line && i < PCHLB_LINE_FLOWS; i++)
		if (line->flows[i].tag == flow->tag && likely(line->flows[i].lease.expires > now))
			return &line->flows[i];
	return flow_at(find_entry(flow->tag, home));
}

/* How long the entry would be missed: not at all if it has expired, for ever if established. */
static __always_inline __u32 eviction_cost(__u32 number)
{
	const struct pchlb_flow *entry = flow_at(number);

	if (entry && entry->lease.expires <= ticks())
		return 0;
	return entry && flow_state(entry->lease.owner) != PCHLB_FLOW_ESTABLISHED ?
		       entry->lease.expires :
		       ~0U;
}

/* An entry is ranked by its cost, and then by its distance from home. */
PCHLB_GLOBAL __u64 better_victim(__u64 best, __u32 home, __u32 distance)
{
	__u64 rank = (__u64)eviction_cost(home ^ distance) << 32 | distance;

	return min(best, rank);
}

PCHLB_GLOBAL int insert_flow(__u64 tag, __u32 home, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(find_entry(tag, home));
	__u64 best = ~0ULL, old;

	if (entry) {
		entry->lease.both = lease;
		return 0;
	}
	for (__u32 i = 0; i < PCHLB_BUCKET_FLOWS && best >> 32; i++)
		best = better_victim(best, home, i);
	home ^= best % PCHLB_BUCKET_FLOWS;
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

static __always_inline struct flow_id flow_id_of(const struct packet *pkt,
						 const struct pchlb_service *service)
{
	__u64 tag = pchlb_flow_tag(state.secret, service->flow_salt, &pkt->src, pkt->ports);

	return (struct flow_id){ tag, pchlb_flow_hash(state.secret, tag) };
}

/* A second packet shows that a new flow is real. */
static __always_inline void renew(struct pchlb_flow *entry, union pchlb_lease old,
				  const struct packet *pkt, const struct pchlb_service *service)
{
	enum pchlb_flow_state phase = flow_state(old.owner);
	union pchlb_lease new = lease_for(pkt, service, old.owner,
					  phase == PCHLB_FLOW_NEW ? PCHLB_FLOW_ESTABLISHED : phase);

	/* A busy flow then leaves its line clean, and shared between CPUs. */
	if (new.both != old.both)
		entry->lease.both = new.both;
}

/* Sets the backend of a flow that is known. */
static __always_inline enum flow_status
lookup_flow(struct packet *pkt, const struct pchlb_service *service, const struct flow_id *flow)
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
	if (syn)
		return packet_opens(pkt) ? FLOW_KNOWN : FLOW_COMPLETES_HANDSHAKE;
	if (!(pkt->flags & PACKET_ICMP_ERROR))
		renew(entry, lease, pkt, service);
	return FLOW_KNOWN;
}

/* Notes the backend of a flow that the flow table lacks, once its packet is sure to go there. */
static __always_inline void record_flow(const struct packet *pkt,
					const struct pchlb_service *service,
					const struct flow_id *flow, enum flow_status status)
{
	const struct pchlb_backend *backend = backend_at(pkt->choice.backend);
	struct pchlb_syn_line *line = syn_line(flow);
	struct pchlb_syn *syn;
	__u32 owner;

	if (!backend || !line || pkt->flags & PACKET_ICMP_ERROR)
		return;
	if (status == FLOW_ORPHANED)
		count(PCHLB_FLOW_MOVED);
	owner = pchlb_owner(pkt->choice.backend, backend->member);
	if (!packet_opens(pkt)) {
		bool completes = status == FLOW_COMPLETES_HANDSHAKE;

		insert_flow(flow->tag, pchlb_flow_home(flow->hash, state.limits.flows),
			    lease_for(pkt, service, owner,
				      completes ? PCHLB_FLOW_ESTABLISHED : PCHLB_FLOW_NEW)
				    .both);
		syn = completes ? syn_of(line, flow) : NULL;
		if (syn)
			*syn = (struct pchlb_syn){};
		return;
	}
	syn = syn_victim(line, flow);
	syn->flow = flow->hash >> 32;
	syn->seq = bpf_ntohl(pkt->seq) + 1;
	syn->lease.owner = owner | (__u32)PCHLB_FLOW_HALF_OPEN << PCHLB_STATE_SHIFT;
	syn->lease.expires = ticks() + seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS);
}

#endif
