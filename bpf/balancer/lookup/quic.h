/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "quic": choosing a backend by the connection id. A server id comes first and needs no state. Then
 * come the tracked flow, a learnt id, and the hash.
 */
#ifndef PCHLB_BPF_LOOKUP_QUIC_H
#define PCHLB_BPF_LOOKUP_QUIC_H

#include "fragment.h"
#include "hash.h"
#include "learnt_id.h"
#include "server_id.h"

/*
 * QUIC forbids fragments, but a relay or a tunnel on the way may make some, and the first has the
 * id. An ICMP error quotes the client's own id, which names no server.
 */
static __always_inline bool carries_quic(const struct packet *pkt,
					 const struct pchlb_service *service)
{
	return unlikely(service->quic) &&
	       !(pkt->flags & (PACKET_LATER_FRAGMENT | PACKET_ICMP_ERROR));
}

/*
 * A server without a quic-id may happen to issue an id that names another, so its flows come first.
 */
static __always_inline bool flows_come_first(const struct pchlb_service *service,
					     const struct pchlb_server_ids *ids)
{
	return !ids || (unlikely(ids->partial) && service->flows == PCHLB_FLOWS_TRACK);
}

PCHLB_GLOBAL bool flow_decides(const struct packet *pkt, const struct pchlb_service *service)
{
	__u32 buckets;
	const struct pchlb_server_ids *ids = service ? server_ids_of(service, &buckets) : NULL;

	return ids && flows_come_first(service, ids) && peek_at_flow(pkt, service);
}

/* What to count for a packet that no server id decides. */
static __always_inline enum pchlb_reason unrouted_event(const struct connection_id *id,
							const struct pchlb_server_ids *ids)
{
	if (id->form == QUIC_MALFORMED || (id->form == QUIC_SHORT && id->len < PCHLB_QUIC_MAX_ID))
		return PCHLB_QUIC_MALFORMED;
	return ids && !ids->partial && id->form != QUIC_OPENING ? PCHLB_QUIC_UNKNOWN_ID : PCHLB_OK;
}

/* In place of the hash. */
static __always_inline void choose_by_id(struct packet *pkt, const struct pchlb_service *service,
					 __u32 backend, enum pchlb_keeper keeper)
{
	pkt->choice = (struct pchlb_choice){ .backend = backend, .slot = keeper };
	pkt->entropy = entropy_of(flow_key(pkt, service));
}

/* Sets id->event, and pkt->choice if the id names a backend and is not @overruled. */
PCHLB_GLOBAL int follow_server_id(struct packet *pkt, const struct pchlb_service *service,
				  struct connection_id *id, bool overruled)
{
	const struct pchlb_server_ids *ids;
	__u32 buckets, member = 0;

	if (!pkt || !service || !id)
		return 0;
	ids = server_ids_of(service, &buckets);
	if (ids && !overruled && id->form != QUIC_MALFORMED)
		member = member_by_server_id(ids, buckets, &id->start, id->len);
	/*
	 * An id that a client has made up must not open a connection where the hash would open
	 * none.
	 */
	if (id->form == QUIC_OPENING && member & (PCHLB_MEMBER_DRAINING | PCHLB_MEMBER_STANDBY))
		member = 0;
	id->event = member ? PCHLB_OK : unrouted_event(id, ids);
	if (member)
		choose_by_id(pkt, service, member & PCHLB_ID_MASK, PCHLB_KEPT_BY_SERVER_ID);
	return 0;
}

/*
 * Once the packet has its backend. A datagram's later fragments cannot rely on the flow: a server
 * id leaves none, and they may overtake a first fragment that is punted or split.
 */
PCHLB_GLOBAL int finish_quic(struct packet *pkt, const struct connection_id *id)
{
	if (!pkt || !id)
		return 0;
	if (pkt->flags & PACKET_MORE_FRAGMENTS && !pkt->choice.probes)
		record_backend(pkt, pkt->choice.backend);
	/* This comes last, because it takes the place of the fragment's id. */
	pkt->quic_event = id->event;
	return 0;
}

/* Gives a later fragment the backend that finish_quic() has noted, if it has. */
PCHLB_GLOBAL int follow_first_fragment(struct packet *pkt, const struct pchlb_service *service)
{
	const struct datagram *datagram = pkt ? find_datagram(pkt) : NULL;
	__u32 backend = datagram ? datagram->backend : 0;

	if (backend && service && backend_flags(service, backend))
		choose_by_id(pkt, service, backend, PCHLB_KEPT_BY_FIRST_FRAGMENT);
	return 0;
}

/* For a short header. Renews the flow with @tag and returns its backend, unless its id is due. */
PCHLB_GLOBAL __u32 renew_quic_flow(const struct pchlb_service *service, __u64 tag)
{
	struct flow_id flow = flow_id_from(tag);
	void *table = held_map(&pchlb_tracked);
	struct pchlb_flow *entry;
	union pchlb_lease lease;

	if (!service || !table || service->flows != PCHLB_FLOWS_TRACK)
		return 0;
	entry = near_entry(table, tag, flow.hash);
	if (unlikely(!entry) || unlikely(entry->tag != tag) ||
	    unlikely(entry->lease.expires <= ticks()))
		entry = flow_at(find_in(PCHLB_FLOW_TABLE, flow, service->idle));
	if (!entry)
		return 0;
	lease = pchlb_own_lease(entry, flow.tag);
	if (id_is_due(lease, &flow, service->idle) || !owner_flags(service, lease.owner))
		return 0;
	prolong(entry, lease, make_lease(lease.owner, PCHLB_FLOW_ESTABLISHED, service->idle));
	return pchlb_backend_of(lease);
}

#define ASK_THE_FLOW (~0U)

/*
 * The backend that the server id of a short header at offset @off names, or ASK_THE_FLOW. It is 0
 * for a packet that needs the slow path.
 */
PCHLB_GLOBAL __u32 HOOKED(server_id_at)(hook_ctx *ctx, const struct pchlb_service *service,
					__u32 off)
{
	const __u8 *header = hook_header(ctx, off, QUIC_MIN_SHORT_PACKET);
	const struct pchlb_server_ids *ids;
	__u32 buckets;

	if (unlikely(!service) || unlikely(!header) || unlikely(*header & QUIC_LONG_FORM))
		return 0;
	ids = server_ids_of(service, &buckets);
	if (flows_come_first(service, ids))
		return ASK_THE_FLOW;
	return member_by_server_id(ids, buckets, (const void *)(header + 1), PCHLB_QUIC_MAX_ID) &
	       PCHLB_ID_MASK;
}

/* The same for the packet's own header. */
static __always_inline __u32 fast_server_id(hook_ctx *ctx, const struct packet *pkt,
					    const struct pchlb_service *service)
{
	if (unlikely(quic_room(pkt) < QUIC_MIN_SHORT_PACKET))
		return 0;
	return HOOKED(server_id_at)(ctx, service, pkt->l4 + sizeof(struct udphdr));
}

#endif
