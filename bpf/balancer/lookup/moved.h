/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Keeping a flow on its backend, for a packet whose slot is watched. abi/watch.h has the rules.
 *
 * This records a flow before its packet is sure to be sent, because the backend depends on whether
 * there is room. Taking the same packet twice does no harm.
 */
#ifndef PCHLB_BPF_LOOKUP_MOVED_H
#define PCHLB_BPF_LOOKUP_MOVED_H

#include "track.h"

/*
 * For pchlb_victim(). A real connection soon proves its entry, but many UDP flows have one packet.
 */
#define TCP_SHARE 1
#define UDP_SHARE 16

/* The numbers of the entries that a flow has, or -1. */
union flow_entries {
	struct {
		int flow;
		int handshake; /* the one that this packet repeats or completes */
	};
	__u64 both;
};

#define NO_ENTRIES (~0ULL)

/* One pass finds both, so a handshake that another CPU turns into a flow is seen as one of them. */
PCHLB_GLOBAL __u64 search_buckets(const struct packet *pkt, __u64 flow_tag, __u32 hash, __u32 idle)
{
	union flow_entries found = { .flow = -1, .handshake = -1 };
	const struct pchlb_flow_line *line;

	if (!pkt)
		return found.both;
	pchlb_for_each_line(line, first, hash) {
		__u32 number = number_at(hash, first);

		if (first == PCHLB_NEAR_PLACES)
			send_for_far_lines(hash);
		for (__u32 i = 0; i < PCHLB_LINE_FLOWS; i++) {
			__u64 tag = READ_ONCE(line->flows[i].tag);

			if (tag == flow_tag && still_routes(pchlb_lease_of(&line->flows[i]), idle))
				found.flow = (int)(number + i);
			else if (unlikely(tag >> 32 == hash) &&
				 line->flows[i].lease.expires > ticks() &&
				 continues(tag, pkt->tcp_flags, pkt->seq, true))
				found.handshake = (int)(number + i);
		}
	}
	return found.both;
}

PCHLB_GLOBAL __u64 find_entries(const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_flow *entry;
	union flow_entries found;
	struct flow_id flow;
	bool free = true;

	if (!pkt || !service)
		return NO_ENTRIES;
	flow = flow_id_of(pkt, service);
	found.both = search_buckets(pkt, flow.tag, flow.hash, service->idle);
	if (!pkt->tcp_flags)
		return found.both;
	entry = flow_at(found.flow);
	if (entry)
		free = pchlb_is_closed(pchlb_lease_of(entry));
	entry = flow_at(found.handshake);
	if (!entry || !continues(entry->tag, pkt->tcp_flags, pkt->seq, free))
		found.handshake =
			find_syn(flow.hash, pkt->tcp_flags, pkt->seq, free) ? IN_SYN_TABLE : -1;
	return found.both;
}

/* The lease of entry @number, or 0 unless that is still the packet's flow or its handshake. */
PCHLB_GLOBAL __u64 found_lease(const struct packet *pkt, const struct pchlb_service *service,
			       int number)
{
	const struct pchlb_flow *entry = flow_at(number);
	struct pchlb_flow found;
	struct flow_id flow;

	if (!pkt || !service)
		return 0;
	flow = flow_id_of(pkt, service);
	if (!entry)
		return number == IN_SYN_TABLE ?
			       find_syn(flow.hash, pkt->tcp_flags, pkt->seq, true) :
			       0;
	found = pchlb_read_entry(entry);
	if (unlikely(found.tag != flow.tag) && found.tag >> 32 != flow.hash)
		return 0;
	return pchlb_backend_of(found.lease) ? found.lease.both : 0;
}

/* The lease that decides for this packet, or 0. A SYN is no part of an earlier connection. */
static __always_inline union pchlb_lease deciding_lease(const struct packet *pkt,
							const struct pchlb_service *service,
							union flow_entries found)
{
	int number = found.handshake >= 0 || packet_opens(pkt) ? found.handshake : found.flow;

	return (union pchlb_lease){ .both = number < 0 ? 0 : found_lease(pkt, service, number) };
}

/* Such a packet follows its flow, but says nothing about it. */
static __always_inline bool only_follows(const struct packet *pkt)
{
	return pkt->flags & (PACKET_ICMP_ERROR | PACKET_NO_PORTS);
}

/* For an entry that the packet has found. Other CPUs still find it meanwhile. */
PCHLB_GLOBAL bool rewrite_found(const struct packet *pkt, const struct pchlb_service *service,
				int number, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(number);
	union pchlb_lease new = { .both = lease }, old;

	if (!entry)
		return false;
	old.both = found_lease(pkt, service, number);
	return old.both &&
	       pchlb_rewrite_entry(entry, old,
				   pchlb_make_lease(new.owner, PCHLB_FLOW_NEW, new.expires), tag,
				   new);
}

/* Once the flow has an entry that is not the handshake's own. */
static __always_inline void forget_handshake(int number, __u32 hash)
{
	struct pchlb_flow *entry = flow_at(number);

	if (entry)
		pchlb_forget_entry(entry);
	else if (number == IN_SYN_TABLE)
		forget_syn(hash);
}

/* For pin_flow(). A flow that has been seen before has proven itself. */
PCHLB_GLOBAL __u64 pinned_lease(const struct packet *pkt, __u32 idle, bool seen)
{
	__u32 owner;

	if (!pkt)
		return 0;
	owner = owner_of(pkt->choice.backend) | PCHLB_PINNED;
	if (packet_opens(pkt))
		return make_lease(owner | PCHLB_SAW_SYN, PCHLB_FLOW_NEW, handshake_life(idle)).both;
	return lease_for(pkt->tcp_flags, ticks(), idle, owner,
			 seen ? PCHLB_FLOW_ESTABLISHED : PCHLB_FLOW_NEW)
		.both;
}

/*
 * Pins the packet's handshake or flow to its backend. Returns the number of its entry, or -1 if
 * there is no room. A pinned handshake that completes needs none, since its entry becomes the
 * flow's.
 */
PCHLB_GLOBAL int pin_flow(const struct packet *pkt, const struct pchlb_service *service,
			  __u64 entries)
{
	union flow_entries found = { .both = entries };
	union pchlb_lease lease;
	struct flow_id flow;
	int number;

	if (!pkt || !service)
		return -1;
	number = packet_opens(pkt) || found.flow < 0 ? found.handshake : found.flow;
	lease.both = pinned_lease(pkt, service->idle, number >= 0);
	flow = flow_id_of(pkt, service);
	if (packet_opens(pkt))
		flow.tag = pchlb_handshake_tag(flow.hash, bpf_ntohl(pkt->seq) + 1);
	if (number >= 0 && rewrite_found(pkt, service, number, flow.tag, lease.both))
		return number;
	if (unlikely(state.frozen_until > ticks()))
		return -1;
	return claim_entry(flow.tag, flow.hash, lease,
			   number >= 0	  ? 0 :
			   pkt->tcp_flags ? TCP_SHARE :
					    UDP_SHARE);
}

/* Overrules the hash, unless that has chosen @backend too. */
static __always_inline void keep_on(struct packet *pkt, __u32 backend, enum pchlb_keeper keeper)
{
	if (backend != pkt->choice.backend)
		pkt->choice = (struct pchlb_choice){ .backend = backend, .slot = keeper };
}

static __always_inline bool has_moved(const struct packet *pkt)
{
	return !pkt->choice.probes && pkt->choice.slot <= PCHLB_KEPT_BY_BASE;
}

static __always_inline bool tracks(const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_TRACK;
}

/*
 * For a SYN on the ports of the earlier connection in entry @number. From now on its packets look
 * for a handshake. If the new connection @takes_over the entry, that must not give way.
 */
PCHLB_GLOBAL int contest(const struct packet *pkt, const struct pchlb_service *service, int number,
			 bool takes_over)
{
	union pchlb_lease old = { .both = found_lease(pkt, service, number) }, new = old;
	struct pchlb_flow *entry = flow_at(number);

	if (!service || !entry || !old.both)
		return 0;
	if (takes_over || pchlb_state_of(old.owner) == PCHLB_FLOW_NEW)
		new = make_lease(old.owner, PCHLB_FLOW_ESTABLISHED, service->idle);
	new.owner |= PCHLB_SAW_SYN;
	return pchlb_exchange_lease(entry, old, new);
}

/* What decide() returns, unless the flow is to be pinned. */
#define DEALT_WITH (-1)
#define LEFT_TO_TRACK (-2)

/* decide() for a packet that has no entry to follow. */
static __always_inline int place_flow(struct packet *pkt, const struct pchlb_service *service,
				      union flow_entries found, int base)
{
	int former = max(base, 0);

	if (found.flow >= 0)
		contest(pkt, service, found.flow, false);
	/* Its entry makes it count, even where the hash would send it the same way. */
	if (unlikely(pkt->is_placed))
		return pkt->choice.backend ? former : DEALT_WITH;
	/* A SYN needs an entry if its next packet might follow that of an earlier connection. */
	if (likely(base == TABLES_AGREE) && (found.flow < 0 || tracks(service)))
		return LEFT_TO_TRACK;
	if (found.flow >= 0)
		former = (int)backend_of_entry(service, found.flow, flow_id_of(pkt, service).tag);
	if (former && (!packet_opens(pkt) || !pkt->choice.backend))
		keep_on(pkt, former, PCHLB_KEPT_BY_BASE);
	return only_follows(pkt) || !pkt->choice.backend ? DEALT_WITH : former;
}

/* For a packet whose entry names @owner, which is no longer alive. See reply/ending.h. */
PCHLB_GLOBAL bool end_if_due(struct packet *pkt, __u32 owner, __u64 entries)
{
	const struct pchlb_backend *backend = backend_at(owner & PCHLB_BACKEND_MASK);
	union flow_entries found = { .both = entries };

	if (!pkt || !backend || !backend->ends_flows || !pkt->tcp_flags || found.handshake >= 0 ||
	    pkt->flags & (PACKET_ICMP_ERROR | PACKET_FRAGMENT) ||
	    pchlb_owner(owner & PCHLB_BACKEND_MASK, backend->member) != (owner & PCHLB_OWNER_MASK))
		return false;
	pkt->choice = (struct pchlb_choice){ .slot = found.flow };
	pkt->to_end = true;
	return true;
}

/* decide() for a packet whose entry has @lease. */
static __always_inline int follow_entry(struct packet *pkt, const struct pchlb_service *service,
					union flow_entries found, union pchlb_lease lease, int base)
{
	bool alive =
		pchlb_backend_of(lease) == pkt->choice.backend || owner_flags(service, lease.owner);
	bool is_new = pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW;
	struct pchlb_flow *entry;
	__u32 owner = lease.owner;

	if (likely(alive))
		keep_on(pkt, pchlb_backend_of(lease), PCHLB_KEPT_BY_ENTRY);
	else
		end_if_due(pkt, lease.owner, found.both);
	/* A RST completes no handshake. */
	if (only_follows(pkt) || !pkt->choice.backend ||
	    (found.handshake >= 0 && pkt->tcp_flags & TCP_RST))
		return DEALT_WITH;
	if (likely(alive) && (has_moved(pkt) || (is_new && base != TABLES_AGREE)))
		owner |= PCHLB_PINNED;
	/* A packet that comes here twice must not pass for its flow's second one. */
	if (tracks(service) && is_new && !(owner & PCHLB_PINNED) && (alive || found.handshake >= 0))
		return LEFT_TO_TRACK;
	if (unlikely(!alive))
		count(PCHLB_FLOW_MOVED);
	if (unlikely(!alive) || unlikely(found.handshake >= 0))
		return 0;
	entry = flow_at(found.flow);
	if (entry)
		prolong(entry, lease,
			lease_for(pkt->tcp_flags, ticks(), service->idle, owner,
				  next_phase(lease, carries_data(pkt), ticks())));
	return DEALT_WITH;
}

/*
 * Gives the packet its flow's backend. If the flow is to be pinned there, this returns where its
 * next packet would go with no entry, or 0 if that is no better. @base is as base_choice() has it.
 */
PCHLB_GLOBAL int decide(struct packet *pkt, const struct pchlb_service *service, __u64 entries,
			int base)
{
	union flow_entries found = { .both = entries };
	union pchlb_lease lease;

	if (!pkt || !service)
		return DEALT_WITH;
	lease = deciding_lease(pkt, service, found);
	return lease.both ? follow_entry(pkt, service, found, lease, base) :
			    place_flow(pkt, service, found, base);
}

/*
 * For a handshake that a change has overtaken, and whose connection finds no room. Perhaps no past
 * table knows its backend, so its entry stays and keeps up with its sequence numbers.
 */
PCHLB_GLOBAL int keep_in_syn_table(const struct packet *pkt, const struct pchlb_service *service)
{
	__u32 hash;

	if (!pkt || !service)
		return 0;
	hash = flow_id_of(pkt, service).hash;
	forget_syn(hash);
	record_syn(hash, bpf_htonl(bpf_ntohl(pkt->seq) - HANDSHAKE_WINDOW / 2),
		   make_lease(owner_of(pkt->choice.backend), PCHLB_FLOW_NEW, service->idle));
	return 0;
}

/* After pin_flow() has returned @number. With no room, the flow is held, and goes to @former. */
PCHLB_GLOBAL int finish_pinning(struct packet *pkt, const struct pchlb_service *service,
				__u64 entries, int number, __u32 former)
{
	union flow_entries found = { .both = entries };

	if (!pkt || !service)
		return 0;
	if (number < 0) {
		contest(pkt, service, found.flow, true);
		keep_on(pkt, former ?: pkt->choice.backend, PCHLB_KEPT_BY_BASE);
		if (found.handshake == IN_SYN_TABLE && !packet_opens(pkt))
			keep_in_syn_table(pkt, service);
		hold_past_tables(service, flow_id_of(pkt, service).hash);
		return count(PCHLB_POSTPONED);
	}
	if (found.handshake >= 0 && number != found.handshake)
		forget_handshake(found.handshake, flow_id_of(pkt, service).hash);
	record_ends(number, pkt, service);
	return 0;
}

/*
 * pkt->choice has the hash's choice, and gets the flow's backend. @slot is its first slot. Returns
 * false if the flow is left for track to record. @hashed is what place_by_load() has returned, or
 * 0.
 */
static __always_inline bool follow_changes(struct packet *pkt, const struct pchlb_service *service,
					   __u32 slot, __u32 hashed)
{
	__u64 found = find_entries(pkt, service);
	bool is_learnt = !pkt->choice.probes && pkt->choice.slot == PCHLB_KEPT_BY_LEARNT_ID;
	int former = decide(pkt, service, found,
			    hashed    ? (int)hashed :
			    is_learnt ? TABLES_AGREE :
					base_choice(pkt, service));

	if (unlikely(former >= 0))
		finish_pinning(pkt, service, found, pin_flow(pkt, service, found), former);
	if (has_moved(pkt) && !only_follows(pkt))
		keep_watching(service, slot);
	return former != LEFT_TO_TRACK;
}

/*
 * follow_changes() for the usual packet, which goes on with an open connection whose entry is in
 * a near line. The hash has @chosen a backend. Returns the flow's, or 0 for any other packet.
 */
PCHLB_GLOBAL __u32 follow_usual(const struct pchlb_service *service, __u64 tag, __u32 chosen,
				__u32 slot)
{
	void *table = held_map(&pchlb_tracked);
	__u32 hash = flow_id_from(tag).hash;
	struct pchlb_flow *entry;
	union pchlb_lease lease;

	if (unlikely(!service) || unlikely(!table))
		return 0;
	/* With on-change most flows have no entry, and find_entries() will want this line. */
	if (!tracks(service))
		send_for_syn(hash);
	entry = near_entry(table, tag, hash);
	if (unlikely(!entry))
		return 0;
	lease = pchlb_own_lease(entry, tag);
	if (unlikely((lease.owner & (PCHLB_STATE_MASK | PCHLB_SAW_SYN)) !=
		     PCHLB_FLOW_ESTABLISHED << PCHLB_STATE_SHIFT) ||
	    unlikely(lease.expires <= ticks()))
		return 0;
	if (pchlb_backend_of(lease) != chosen) {
		if (!(lease.owner & PCHLB_PINNED) || !member_flags(service, lease.owner))
			return 0;
		keep_watching(service, slot);
	}
	prolong(entry, lease, make_lease(lease.owner, PCHLB_FLOW_ESTABLISHED, service->idle));
	return pchlb_backend_of(lease);
}

#endif
