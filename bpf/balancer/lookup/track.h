/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows track": a flow keeps its backend for as long as that is alive. The worst that a race
 * between CPUs does is to forget a flow, which then goes by the hash and is inserted again.
 */
#ifndef PCHLB_BPF_LOOKUP_TRACK_H
#define PCHLB_BPF_LOOKUP_TRACK_H

#include "flow_table.h"
#include "lib/stats.h"

SHARED_ARRAY(struct pchlb_syn_line, PCHLB_SYN_LINES, 0) pchlb_syns SEC(".maps") __weak;

/* What the tables say of a packet's flow. After all but the first, record_flow() has work to do. */
enum flow_status {
	FLOW_KNOWN,
	FLOW_COMPLETES_HANDSHAKE, /* it is known, and moves from the handshakes to the flow table */
	FLOW_INHERITED, /* it is known to on-change, which the service had until lately */
	FLOW_UNKNOWN,
	FLOW_ORPHANED, /* its backend is down or gone */
	FLOW_PRESUMED_NEW, /* a SYN that has not been looked up; record_handshake() checks it */
};

static __always_inline struct pchlb_syn_line *syn_line(const struct flow_id *flow)
{
	return array_at(&pchlb_syns, flow->hash % PCHLB_SYN_LINES);
}

/* Racing CPUs may write one handshake twice. Then the last copy counts. */
static __always_inline struct pchlb_syn *syn_of(struct pchlb_syn_line *line,
						const struct flow_id *flow)
{
#pragma unroll
	for (int i = PCHLB_LINE_SYNS - 1; i >= 0; i--)
		if (line->syns[i].flow == (__u32)(flow->hash >> 32))
			return &line->syns[i];
	return NULL;
}

/* For a flow that has no entry: a free one, or else any. */
static __always_inline struct pchlb_syn *syn_victim(struct pchlb_syn_line *line,
						    const struct flow_id *flow)
{
	__u32 now = ticks();

	opaque(line); /* or clang keeps each address from syn_of() on the stack */
#pragma unroll
	for (int i = 0; i < PCHLB_LINE_SYNS; i++)
		if (line->syns[i].lease.expires <= now)
			return &line->syns[i];
	return &line->syns[(flow->hash >> 32) % PCHLB_LINE_SYNS];
}

/*
 * Whether the packet repeats or completes its flow's handshake @syn. The sequence number tells a
 * new connection on an old one's ports from a forged or stray SYN, which must not move the old one.
 */
static __always_inline bool belongs_to_handshake(const struct packet *pkt,
						 const struct pchlb_syn *syn)
{
	return syn->lease.expires > ticks() && continues_handshake(pkt, syn->seq);
}

/* The handshake that this packet belongs to, or NULL. */
static __always_inline struct pchlb_syn *find_syn(const struct packet *pkt,
						  const struct flow_id *flow)
{
	struct pchlb_syn_line *line = pkt->tcp_flags ? syn_line(flow) : NULL;
	struct pchlb_syn *syn = line ? syn_of(line, flow) : NULL;

	return syn && belongs_to_handshake(pkt, syn) ? syn : NULL;
}

/* The same, if it overrules the flow's @entry, which may be NULL. */
static __always_inline struct pchlb_syn *
prevailing_syn(const struct packet *pkt, const struct flow_id *flow, const struct pchlb_flow *entry)
{
	struct pchlb_syn *syn = find_syn(pkt, flow);

	if (syn && entry && !pchlb_is_closed(pchlb_lease_of(entry)) &&
	    !is_next_in_handshake(pkt, syn->seq))
		return NULL;
	return syn;
}

/*
 * The flow's entry if that is in its home line, or else NULL. Which entry of the line has it is a
 * coin toss, so it is found without branches.
 */
static __always_inline struct pchlb_flow *entry_at_home(const struct flow_id *flow)
{
	struct pchlb_flow_line *home = flow->home;
	struct pchlb_flow *entry;
	__u64 index = 0;

	if (unlikely(!home))
		return NULL;
	for (__u64 i = 1; i < PCHLB_LINE_FLOWS; i++)
		index |= i & mask_if_equal(home->flows[i].tag, flow->tag);
	entry = element_at(home, below(index, PCHLB_LINE_FLOWS) * sizeof(*entry));
	return likely(entry->tag == flow->tag) ? entry : NULL;
}

/* @at_home is what entry_at_home() has returned. */
static __always_inline struct pchlb_flow *find_flow(const struct pchlb_service *service,
						    const struct flow_id *flow,
						    struct pchlb_flow *at_home)
{
	if (likely(at_home) && likely(still_routes(pchlb_lease_of(at_home), service->idle)))
		return at_home;
	if (!flow->home)
		return NULL;
	return flow_at(find_entry(flow->tag, flow_home(flow, PCHLB_TRACK_TABLE), service->idle));
}

/*
 * The flow's line is seldom in the cache. This sends for it, so that other work can go on
 * meanwhile.
 */
static __always_inline struct flow_id begin_lookup(const struct packet *pkt,
						   const struct pchlb_service *service)
{
	struct flow_id flow = flow_id_of(pkt, service);

	if (!packet_opens(pkt))
		flow.home = held_array_at(&pchlb_tracked,
					  flow_home(&flow, PCHLB_TRACK_TABLE) / PCHLB_LINE_FLOWS);
	if (flow.home)
		prefetch(flow.home);
	return flow;
}

/*
 * Renews the entry, and returns true, if it is that of an open connection which is where the hash
 * puts it. Nearly all are, and for them two lookups can be spared:
 *
 * - The backend is alive, or the hash would not choose it. Its id is not one that has changed
 *   hands, because the command expires an id's flows before it uses the id again.
 * - No handshake matters. If a new connection has taken these ports, its SYN went by the same hash
 *   to the same backend, unless the service has changed since.
 */
static __always_inline bool renew_if_usual(struct pchlb_flow *entry, const struct packet *pkt,
					   const struct pchlb_service *service)
{
	__u32 now = ticks();
	union pchlb_lease lease = pchlb_lease_of(entry);
	__u32 difference = (lease.owner & (PCHLB_ID_MASK | ~PCHLB_OWNER_MASK)) ^
			   (pkt->choice.backend | PCHLB_FLOW_ESTABLISHED << PCHLB_STATE_SHIFT);

	/* Or clang would go on with the entry's id, and later steps would wait for memory. */
	opaque(difference);
	if (unlikely(pkt->tcp_flags & (TCP_FIN | TCP_RST)) ||
	    unlikely(pkt->flags & PACKET_ICMP_ERROR) || unlikely(service->settled_at > now) ||
	    unlikely(difference) || unlikely(lease.expires <= now))
		return false;
	if (lease.expires != now + service->idle)
		WRITE_ONCE(entry->lease.expires, now + service->idle);
	return true;
}

/* pkt->choice has the hash's choice. For a flow that is known, the flow's backend replaces that. */
static __always_inline enum flow_status
lookup_flow(struct packet *pkt, const struct pchlb_service *service, const struct flow_id *flow)
{
	union pchlb_lease lease = {};
	struct pchlb_flow *entry;
	struct pchlb_syn *syn;

	/*
	 * Nearly every SYN is new, and its line is seldom in the cache. To read that line once, and
	 * late, makes a flood cheaper.
	 */
	if (pkt->plain && packet_opens(pkt))
		return FLOW_PRESUMED_NEW;
	entry = entry_at_home(flow);
	if (likely(entry) && likely(renew_if_usual(entry, pkt, service))) {
		pkt->choice = (struct pchlb_choice){ .backend = pkt->choice.backend };
		return FLOW_KNOWN;
	}
	entry = find_flow(service, flow, entry);
	syn = prevailing_syn(pkt, flow, entry);
	if (syn)
		lease.both = READ_ONCE(syn->lease.both);
	else if (entry)
		lease = pchlb_own_lease(entry, flow->tag);
	if (!pchlb_backend_of(lease))
		return FLOW_UNKNOWN;
	if (!member_flags(service, lease.owner))
		return FLOW_ORPHANED;
	pkt->choice = (struct pchlb_choice){ .backend = lease.owner & PCHLB_ID_MASK };
	if (syn)
		return packet_opens(pkt) || pkt->tcp_flags & TCP_RST ? FLOW_KNOWN :
								       FLOW_COMPLETES_HANDSHAKE;
	if (!(pkt->flags & PACKET_ICMP_ERROR))
		renew(entry, lease, pkt, service);
	return FLOW_KNOWN;
}

/* What to store as the owner of a flow that has just been given its backend. */
static __always_inline __u32 new_owner(const struct packet *pkt, enum flow_status status)
{
	if (unlikely(status == FLOW_ORPHANED))
		count_inline(PCHLB_FLOW_MOVED);
	return owner_of(pkt->choice.backend);
}

/*
 * record_flow(), for a SYN. Returns false if one that was presumed new repeats a SYN that went to
 * another backend. Then nothing is recorded, and the choice must be made again.
 */
static __always_inline bool record_handshake(const struct packet *pkt, const struct flow_id *flow,
					     enum flow_status status)
{
	__u32 owner = new_owner(pkt, status);
	struct pchlb_syn_line *line = syn_line(flow);
	struct pchlb_syn *syn;

	if (!line)
		return true;
	syn = syn_of(line, flow);
	if (!syn)
		syn = syn_victim(line, flow);
	else if (status == FLOW_PRESUMED_NEW && belongs_to_handshake(pkt, syn))
		return (syn->lease.owner & PCHLB_OWNER_MASK) == owner;
	syn->flow = flow->hash >> 32;
	syn->seq = bpf_ntohl(pkt->seq) + 1;
	syn->lease = make_lease(owner, PCHLB_FLOW_NEW, seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS));
	return true;
}

/*
 * Notes the backend of a flow that the flow table lacks, once its packet is sure to go there.
 * Returns whether the flow table has it now.
 */
static __always_inline bool record_flow(const struct packet *pkt,
					const struct pchlb_service *service,
					const struct flow_id *flow, enum flow_status status)
{
	bool completes = status == FLOW_COMPLETES_HANDSHAKE;
	struct pchlb_syn_line *line;
	union pchlb_lease lease;
	struct pchlb_syn *syn;
	int number;

	if (pkt->flags & PACKET_ICMP_ERROR)
		return false;
	if (packet_opens(pkt)) {
		record_handshake(pkt, flow, status);
		return false;
	}
	lease = lease_for(pkt, service, new_owner(pkt, status),
			  completes || status == FLOW_INHERITED ? PCHLB_FLOW_ESTABLISHED :
								  PCHLB_FLOW_NEW);
	number = insert_flow(flow->tag, flow_home(flow, PCHLB_TRACK_TABLE), lease, service->idle);
	if (number < 0)
		count(PCHLB_FLOW_TABLE_FULL);
	record_ends(number, pkt, service);
	line = completes ? syn_line(flow) : NULL;
	syn = line ? syn_of(line, flow) : NULL;
	if (syn)
		*syn = (struct pchlb_syn){};
	return number >= 0;
}

#endif
