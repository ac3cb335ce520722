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

HOLDER(1, SHARED_ARRAY(struct pchlb_flow_line, PCHLB_FLOW_LINES(PCHLB_DEFAULT_FLOWS), 0))
pchlb_tracked SEC(".maps") __weak;
/* With this flag the map may have any size, and in return a lookup is a call. */
HOLDER(1, SHARED_ARRAY(union pchlb_addr, 1, BPF_F_INNER_MAP)) pchlb_clients6 SEC(".maps") __weak;
SHARED_ARRAY(struct pchlb_syn_line, PCHLB_SYN_LINES, 0) pchlb_syns SEC(".maps") __weak;

struct flow_id {
	__u64 tag;
	__u64 hash;
	struct pchlb_flow_line *home; /* in the flow table; NULL for a SYN */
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
	struct pchlb_flow_line *line = held_array_at(&pchlb_tracked, number / PCHLB_LINE_FLOWS);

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
	       pchlb_word(service->line + extra->members, position) ==
		       (PCHLB_MEMBER_ALIVE | (owner & PCHLB_ID_MASK));
}

static __always_inline struct pchlb_syn_line *syn_line(const struct flow_id *flow)
{
	return array_at(&pchlb_syns, flow->hash % PCHLB_SYN_LINES);
}

static __always_inline struct pchlb_syn *syn_of(struct pchlb_syn_line *line,
						const struct flow_id *flow)
{
	__u64 name = flow->hash >> 32, index = 0;
	struct pchlb_syn *syn;

	/* Racing CPUs may write one handshake twice. Then the last copy counts. */
	for (__u64 i = 1; i < PCHLB_LINE_SYNS; i++)
		index ^= (index ^ i) & mask_if_equal(line->syns[i].flow, name);
	syn = &line->syns[below(index, PCHLB_LINE_SYNS)];
	return syn->flow == name ? syn : NULL;
}

/* The flow's own entry, or a free one, or else any. */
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

static __always_inline __u32 flow_home(const struct flow_id *flow)
{
	return pchlb_flow_home(flow->hash, state.limits.flows);
}

/* Which entry of the line has the flow is a coin toss, so it is found without branches. */
static __always_inline struct pchlb_flow *find_flow(const struct flow_id *flow)
{
	struct pchlb_flow_line *home = flow->home;
	struct pchlb_flow *entry;
	__u64 index = 0;

	if (unlikely(!home))
		return NULL;
	for (__u64 i = 1; i < PCHLB_LINE_FLOWS; i++)
		index |= i & mask_if_equal(home->flows[i].tag, flow->tag);
	entry = &home->flows[below(index, PCHLB_LINE_FLOWS)];
	if (likely(entry->tag == flow->tag) && likely(entry->lease.expires > ticks()))
		return entry;
	return flow_at(find_entry(flow->tag, flow_home(flow)));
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

/* Returns the number of the entry, or -1. */
PCHLB_GLOBAL int insert_flow(__u64 tag, __u32 home, __u64 lease)
{
	int number = find_entry(tag, home);
	struct pchlb_flow *entry = flow_at(number);
	__u64 best = ~0ULL, old;

	if (entry) {
		entry->lease.both = lease;
		return number;
	}
	for (__u32 i = 0; i < PCHLB_BUCKET_FLOWS && best >> 32; i++)
		best = better_victim(best, home, i);
	number = (int)(home ^ best % PCHLB_BUCKET_FLOWS);
	entry = flow_at(number);
	if (!entry)
		return -1;
	old = READ_ONCE(entry->lease.both);
	if (eviction_cost(number) == ~0U ||
	    __sync_val_compare_and_swap(&entry->lease.both, old, lease) != old) {
		count(PCHLB_FLOW_TABLE_FULL);
		return -1;
	}
	entry->tag = tag;
	return number;
}

static __always_inline struct flow_id flow_id_of(const struct packet *pkt,
						 const struct pchlb_service *service)
{
	__u64 tag = pchlb_flow_tag(state.secret, service->flow_salt, &pkt->src, pkt->ports);

	return (struct flow_id){ tag, pchlb_flow_hash(state.secret, tag) };
}

/* The flow's line is seldom in the cache. This sends for it, so that other work can go on
 * meanwhile. */
static __always_inline struct flow_id begin_lookup(const struct packet *pkt,
						   const struct pchlb_service *service)
{
	struct flow_id flow = flow_id_of(pkt, service);

	if (!packet_opens(pkt))
		flow.home = held_array_at(&pchlb_tracked, flow_home(&flow) / PCHLB_LINE_FLOWS);
	if (flow.home)
		prefetch(flow.home);
	return flow;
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

/*
 * Whether the entry is that of an open connection which is where the hash puts it. Nearly all are,
 * and for them two lookups can be spared:
 *
 * - The backend is alive, or the hash would not choose it. Its id is not one that has changed
 * hands, because the command expires an id's flows before it uses the id again.
 * - No handshake matters. If a new connection has taken these ports, its SYN went by the same hash
 * to the same backend, unless the service has changed since.
 */
static __always_inline bool follows_the_hash(union pchlb_lease lease, const struct packet *pkt,
					     const struct pchlb_service *service)
{
	__u32 id = lease.owner & PCHLB_ID_MASK, difference = id ^ pkt->choice.backend;

	/* Or clang would go on with the entry's id, and all later steps would wait for the cache
	 * miss. */
	opaque(difference);
	return !difference && flow_state(lease.owner) == PCHLB_FLOW_ESTABLISHED &&
	       !(pkt->tcp_flags & (TCP_FIN | TCP_RST)) && service->settled_at <= ticks();
}

/* pkt->choice has the hash's choice. For a flow that is known, the flow's backend replaces that. */
static __always_inline enum flow_status
lookup_flow(struct packet *pkt, const struct pchlb_service *service, const struct flow_id *flow)
{
	struct pchlb_flow *entry = find_flow(flow);
	union pchlb_lease lease = { .both = entry ? READ_ONCE(entry->lease.both) : 0 };
	__u32 backend = pkt->choice.backend;
	struct pchlb_syn *syn = NULL;

	if (unlikely(!entry) || unlikely(!follows_the_hash(lease, pkt, service))) {
		syn = find_syn(pkt, flow);
		if (syn)
			lease.both = READ_ONCE(syn->lease.both);
		else if (!entry)
			return FLOW_UNKNOWN;
		if (!owner_is_alive(service, lease.owner))
			return FLOW_ORPHANED;
		backend = lease.owner & PCHLB_ID_MASK;
	}
	pkt->choice = (struct pchlb_choice){ .backend = backend };
	if (syn)
		return packet_opens(pkt) ? FLOW_KNOWN : FLOW_COMPLETES_HANDSHAKE;
	if (!(pkt->flags & PACKET_ICMP_ERROR))
		renew(entry, lease, pkt, service);
	return FLOW_KNOWN;
}

static __always_inline void record_client(int number, const struct packet *pkt)
{
	union pchlb_addr *client = pkt->v4 ? NULL : held_array_at(&pchlb_clients6, number);

	if (client)
		*client = pkt->src;
}

/* What to store as the owner of a flow that has just been given its backend. */
static __always_inline __u32 new_owner(const struct packet *pkt, enum flow_status status)
{
	const struct pchlb_backend *backend = backend_at(pkt->choice.backend);

	if (unlikely(status == FLOW_ORPHANED))
		count_inline(PCHLB_FLOW_MOVED);
	return backend ? pchlb_owner(pkt->choice.backend, backend->member) : 0;
}

/* record_flow(), for a SYN. */
static __always_inline void record_handshake(const struct packet *pkt, const struct flow_id *flow,
					     enum flow_status status)
{
	__u32 owner = new_owner(pkt, status);
	struct pchlb_syn_line *line = syn_line(flow);
	struct pchlb_syn *syn;

	if (!line)
		return;
	syn = syn_victim(line, flow);
	syn->flow = flow->hash >> 32;
	syn->seq = bpf_ntohl(pkt->seq) + 1;
	syn->lease.owner = owner | (__u32)PCHLB_FLOW_HALF_OPEN << PCHLB_STATE_SHIFT;
	syn->lease.expires = ticks() + seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS);
}

/* Notes the backend of a flow that the flow table lacks, once its packet is sure to go there. */
static __always_inline void record_flow(const struct packet *pkt,
					const struct pchlb_service *service,
					const struct flow_id *flow, enum flow_status status)
{
	bool completes = status == FLOW_COMPLETES_HANDSHAKE;
	struct pchlb_syn_line *line;
	union pchlb_lease lease;
	struct pchlb_syn *syn;

	if (pkt->flags & PACKET_ICMP_ERROR)
		return;
	if (packet_opens(pkt)) {
		record_handshake(pkt, flow, status);
		return;
	}
	lease = lease_for(pkt, service, new_owner(pkt, status),
			  completes ? PCHLB_FLOW_ESTABLISHED : PCHLB_FLOW_NEW);
	record_client(insert_flow(flow->tag, flow_home(flow), lease.both), pkt);
	line = completes ? syn_line(flow) : NULL;
	syn = line ? syn_of(line, flow) : NULL;
	if (syn)
		*syn = (struct pchlb_syn){};
}

#endif
