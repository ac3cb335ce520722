/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows on-change", for a packet whose slot is watched. abi/watch.h has the rules.
 *
 * Unlike track, this records a flow before its packet is sure to be sent, because the backend
 * depends on whether there is room. Taking the same packet twice does no harm.
 */
#ifndef PCHLB_BPF_LOOKUP_ON_CHANGE_H
#define PCHLB_BPF_LOOKUP_ON_CHANGE_H

#include "track.h"
#include "watch.h"

/* The numbers of the entries that a flow has in its bucket, or -1. */
union flow_entries {
	struct {
		int flow;
		int handshake; /* the one that this packet repeats or completes */
	};
	__u64 both;
};

/* One pass finds both, so a handshake that another CPU turns into a flow is seen as one of them. */
static __always_inline union flow_entries search_bucket(const struct packet *pkt,
							const struct flow_id *flow, __u32 idle)
{
	__u32 home = flow_home(flow, PCHLB_ON_CHANGE_TABLE);
	union flow_entries found = { .flow = -1, .handshake = -1 };
	const struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, home) {
		for (__u32 i = 0; i < PCHLB_LINE_FLOWS; i++) {
			__u64 tag = READ_ONCE(line->flows[i].tag);

			if (tag == flow->tag && still_routes(pchlb_lease_of(&line->flows[i]), idle))
				found.flow = (int)((home ^ first) + i);
			else if (unlikely(tag == pchlb_handshake_tag(flow->hash, tag)) &&
				 line->flows[i].lease.expires > ticks() &&
				 continues_handshake(pkt, tag))
				found.handshake = (int)((home ^ first) + i);
		}
	}
	return found;
}

/* For a packet that has found both a flow and a handshake. */
PCHLB_GLOBAL bool handshake_prevails(const struct packet *pkt, __u64 entries)
{
	union flow_entries found = { .both = entries };
	const struct pchlb_flow *entry = flow_at(found.flow);

	if (!pkt || !entry || pchlb_is_closed(pchlb_lease_of(entry)))
		return true;
	entry = flow_at(found.handshake);
	return entry && is_next_in_handshake(pkt, entry->tag);
}

PCHLB_GLOBAL __u64 find_entries(const struct packet *pkt, const struct pchlb_service *service)
{
	union flow_entries found;
	struct flow_id flow;

	if (!pkt || !service)
		return ~0ULL;
	flow = flow_id_of(pkt, service);
	found = search_bucket(pkt, &flow, service->idle);
	if (unlikely(found.handshake >= 0) && found.flow >= 0 &&
	    !handshake_prevails(pkt, found.both))
		found.handshake = -1;
	return found.both;
}

/* The entry that decides for this packet. A SYN is no part of an earlier connection. */
static __always_inline struct pchlb_flow *deciding_entry(const struct packet *pkt,
							 union flow_entries found)
{
	return flow_at(found.handshake >= 0 || packet_opens(pkt) ? found.handshake : found.flow);
}

/* The lease of @entry, or 0 unless that is still the packet's flow or its handshake. */
static __always_inline __u64 found_lease(const struct packet *pkt,
					 const struct pchlb_service *service,
					 const struct pchlb_flow *entry)
{
	struct pchlb_flow found = entry ? pchlb_read_entry(entry) : (struct pchlb_flow){};
	struct flow_id flow = flow_id_of(pkt, service);

	if (unlikely(found.tag != flow.tag) &&
	    found.tag != pchlb_handshake_tag(flow.hash, found.tag))
		return 0;
	return pchlb_backend_of(found.lease) ? found.lease.both : 0;
}

/* Such a packet follows its flow, but says nothing about it. */
static __always_inline bool only_follows(const struct packet *pkt)
{
	return pkt->flags & (PACKET_ICMP_ERROR | PACKET_NO_PORTS);
}

/* For an entry that the packet has found. It is a handshake meanwhile, so other CPUs still find it.
 */
PCHLB_GLOBAL bool rewrite_found(const struct packet *pkt, const struct pchlb_service *service,
				int number, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(number);
	union pchlb_lease new = { .both = lease };
	union pchlb_lease old = { .both = pkt && service ? found_lease(pkt, service, entry) : 0 };

	return entry && old.both &&
	       pchlb_rewrite_entry(entry, old,
				   pchlb_make_lease(new.owner, PCHLB_FLOW_NEW, new.expires), tag,
				   new);
}

/*
 * Notes that the packet's handshake or flow is on @backend. False if there is no room. A handshake
 * that completes needs none, since its own entry becomes the flow's.
 */
PCHLB_GLOBAL bool record_on_change(const struct packet *pkt, const struct pchlb_service *service,
				   __u64 entries, __u32 backend)
{
	union flow_entries found = { .both = entries };
	union pchlb_lease lease;
	struct flow_id flow;
	int number;

	if (!pkt || !service)
		return false;
	number = packet_opens(pkt) || found.flow < 0 ? found.handshake : found.flow;
	flow = flow_id_of(pkt, service);
	if (packet_opens(pkt)) {
		flow.tag = pchlb_handshake_tag(flow.hash, bpf_ntohl(pkt->seq) + 1);
		lease = make_lease(owner_of(backend), PCHLB_FLOW_NEW,
				   min(service->idle, seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS)));
	} else {
		lease = lease_for(pkt, service, owner_of(backend), PCHLB_FLOW_ESTABLISHED);
	}
	if (rewrite_found(pkt, service, number, flow.tag, lease.both)) {
		if (number != found.handshake)
			forget_entry(found.handshake);
	} else if (likely(state.frozen_until <= ticks())) {
		number = claim_entry(flow.tag, flow_home(&flow, PCHLB_ON_CHANGE_TABLE), lease);
	} else {
		return false;
	}
	record_ends(number, pkt, service);
	return number >= 0;
}

/* The number of the flow's entry in track's table. A SYN is no part of an earlier connection. */
static __always_inline int tracked_entry(const struct packet *pkt,
					 const struct pchlb_service *service,
					 const struct flow_id *flow)
{
	if (packet_opens(pkt))
		return -1;
	return find_entry(flow->tag, flow_home(flow, PCHLB_TRACK_TABLE), service->idle);
}

/*
 * After a switch from track, the backend that its tables have for the packet, or 0.
 *
 * A service may be switched back and forth, and a client may use its ports again meanwhile. So the
 * table that was left overrules the present one, and loses each flow that the present one records.
 */
PCHLB_GLOBAL __u32 tracked_backend(const struct packet *pkt, const struct pchlb_service *service)
{
	struct pchlb_flow *entry;
	struct pchlb_syn *syn;
	union pchlb_lease lease;
	struct flow_id flow;

	if (!pkt || !service || !has_just_switched(service))
		return 0;
	flow = flow_id_of(pkt, service);
	entry = flow_at(tracked_entry(pkt, service, &flow));
	syn = prevailing_syn(pkt, &flow, entry);
	if (!syn && !entry)
		return 0;
	lease.both = syn ? READ_ONCE(syn->lease.both) : pchlb_own_lease(entry, flow.tag).both;
	if (!owner_flags(service, lease.owner))
		return 0;
	/* On-change may find no room for it. */
	if (!syn && !only_follows(pkt))
		renew(entry, lease, pkt, service);
	return pchlb_backend_of(lease);
}

/* Once on-change has recorded the flow. */
PCHLB_GLOBAL int forget_tracked(const struct packet *pkt, const struct pchlb_service *service)
{
	struct pchlb_syn *syn;
	struct flow_id flow;

	if (!pkt || !service)
		return 0;
	flow = flow_id_of(pkt, service);
	syn = find_syn(pkt, &flow);
	if (syn)
		syn->lease.both = 0;
	return forget_entry(tracked_entry(pkt, service, &flow));
}

/* Overrules the hash, unless that has chosen @backend too. */
static __always_inline void keep_on(struct packet *pkt, __u32 backend, enum pchlb_keeper keeper)
{
	if (backend != pkt->choice.backend)
		pkt->choice = (struct pchlb_choice){ .backend = backend, .slot = keeper };
}

static __always_inline bool overrules_hash(const struct packet *pkt)
{
	return !pkt->choice.probes;
}

/*
 * The packet goes where the next one of its flow will go, if that finds no room either. A SYN on
 * the ports of an @earlier connection takes over its entry, which then must not give way.
 */
static __always_inline void postpone(struct packet *pkt, const struct pchlb_service *service,
				     __u32 former, struct pchlb_flow *earlier)
{
	union pchlb_lease old = earlier ? pchlb_lease_of(earlier) : (union pchlb_lease){};

	if (earlier && pchlb_backend_of(old))
		prolong(earlier, old, make_lease(old.owner, PCHLB_FLOW_ESTABLISHED, service->idle));
	hold_past_tables(service);
	count(PCHLB_POSTPONED);
	if (former)
		keep_on(pkt, former, PCHLB_KEPT_BY_BASE);
}

/* For a packet that no entry decides. Returns whether it now has one. */
static __always_inline bool place_flow(struct packet *pkt, const struct pchlb_service *service,
				       union flow_entries found, __u32 inherited)
{
	int base = base_choice(pkt, service);
	__u32 former, backend;

	/* A SYN needs an entry if its next packet might follow that of an earlier connection. */
	if (likely(base == TABLES_AGREE) && !inherited &&
	    !(packet_opens(pkt) && (found.flow >= 0 || has_just_switched(service))))
		return false;
	former = inherited ?: max(base, 0);
	if (!inherited && found.flow >= 0)
		former = backend_of_entry(service, found.flow, flow_id_of(pkt, service).tag);
	backend = inherited ?: packet_opens(pkt) || !former ? pkt->choice.backend : former;
	if (!backend)
		return false;
	if (!only_follows(pkt) && !record_on_change(pkt, service, found.both, backend)) {
		postpone(pkt, service, former, flow_at(found.flow));
		return false;
	}
	keep_on(pkt, backend, inherited ? PCHLB_KEPT_BY_ENTRY : PCHLB_KEPT_BY_BASE);
	return !only_follows(pkt);
}

/* For a packet that @entry decides. Returns whether the entry has been renewed. */
static __always_inline bool follow_entry(struct packet *pkt, const struct pchlb_service *service,
					 union flow_entries found, struct pchlb_flow *entry,
					 union pchlb_lease lease)
{
	bool alive = (lease.owner & PCHLB_ID_MASK) == pkt->choice.backend ||
		     owner_flags(service, lease.owner);

	if (likely(alive))
		keep_on(pkt, lease.owner & PCHLB_ID_MASK, PCHLB_KEPT_BY_ENTRY);
	/* A RST completes no handshake. */
	if (only_follows(pkt) || !pkt->choice.backend ||
	    (found.handshake >= 0 && pkt->tcp_flags & TCP_RST))
		return false;
	if (unlikely(!alive))
		count(PCHLB_FLOW_MOVED);
	if (likely(alive) && likely(found.handshake < 0))
		renew(entry, lease, pkt, service);
	else
		record_on_change(pkt, service, found.both, pkt->choice.backend);
	return true;
}

/* Returns whether the packet has an entry now. @inherited is what tracked_backend() found. */
PCHLB_GLOBAL bool follow_or_place(struct packet *pkt, const struct pchlb_service *service,
				  __u32 inherited)
{
	union flow_entries found = { .both = find_entries(pkt, service) };
	union pchlb_lease lease;
	struct pchlb_flow *entry;

	if (!pkt || !service)
		return false;
	/* A RST completes no handshake, so track keeps what it has. */
	if (inherited && found.handshake < 0 && pkt->tcp_flags & TCP_RST) {
		keep_on(pkt, inherited, PCHLB_KEPT_BY_ENTRY);
		return false;
	}
	entry = inherited && found.handshake < 0 ? NULL : deciding_entry(pkt, found);
	lease.both = entry ? found_lease(pkt, service, entry) : 0;
	return entry && lease.both ? follow_entry(pkt, service, found, entry, lease) :
				     place_flow(pkt, service, found, inherited);
}

/* pkt->choice has the hash's choice, and gets the flow's backend. @slot is its first slot. */
static __always_inline void follow_changes(struct packet *pkt, const struct pchlb_service *service,
					   __u32 slot)
{
	__u32 inherited = unlikely(service->has_switched) ? tracked_backend(pkt, service) : 0;

	if (!follow_or_place(pkt, service, inherited))
		return;
	if (unlikely(inherited))
		forget_tracked(pkt, service);
	if (overrules_hash(pkt))
		keep_watching(service, slot);
}

/*
 * After a switch to track, for a packet other than a SYN. If on-change knew where the flow is, this
 * sets pkt->choice and pkt->flow_status.
 */
PCHLB_GLOBAL int inherit_flow(struct packet *pkt, const struct pchlb_service *service)
{
	union flow_entries found = { .both = find_entries(pkt, service) };
	union pchlb_lease lease;
	int backend;

	if (!pkt || !service || pkt->flow_status == FLOW_COMPLETES_HANDSHAKE)
		return 0;
	lease.both = found_lease(pkt, service, deciding_entry(pkt, found));
	backend = (int)pchlb_backend_of(lease);
	if (!backend && pkt->flow_status == FLOW_UNKNOWN &&
	    !(overrules_hash(pkt) && pkt->choice.slot == PCHLB_KEPT_BY_LEARNT_ID))
		backend = base_choice(pkt, service);
	if (backend <= 0 || !backend_flags(service, backend))
		return 0;
	keep_on(pkt, backend, lease.both ? PCHLB_KEPT_BY_ENTRY : PCHLB_KEPT_BY_BASE);
	/* A RST completes no handshake, so on-change keeps what it has. */
	pkt->flow_status =
		found.handshake >= 0 && pkt->tcp_flags & TCP_RST ? FLOW_KNOWN : FLOW_INHERITED;
	return 0;
}

/* Once track has recorded the flow. */
PCHLB_GLOBAL int forget_inherited(const struct packet *pkt, const struct pchlb_service *service)
{
	union flow_entries found = { .both = find_entries(pkt, service) };

	forget_entry(found.handshake);
	return forget_entry(found.flow);
}

#endif
