/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend: from the flow table if the service has one, else by the hash. */
#ifndef PCHLB_BPF_LOOKUP_BACKEND_H
#define PCHLB_BPF_LOOKUP_BACKEND_H

#include "hash.h"
#include "on_change.h"
#include "persistence.h"
#include "second_chance.h"

/* In place of choose_by_key(), for a client that persistence has on @backend. */
static __always_inline void choose_for_client(struct packet *pkt, __u32 backend)
{
	pkt->choice =
		(struct pchlb_choice){ .backend = backend, .slot = PCHLB_KEPT_BY_PERSISTENCE };
}

static __always_inline bool watches_slots(const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_ON_CHANGE && is_watched(service);
}

/* For a service that does not track: whether nothing overrules the hash at present. */
static __always_inline bool is_settled(const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_STATELESS ||
	       (!has_marks(service) && !watches_slots(service));
}

#define NOT_WATCHED (-1)

/* After choose_by_key(): the slot to give follow_changes(), or NOT_WATCHED. */
static __always_inline int watched_slot(const struct packet *pkt,
					const struct pchlb_service *service, __u64 key)
{
	__u32 slot;

	if (pkt->plain || likely(!watches_slots(service)))
		return NOT_WATCHED;
	slot = first_slot(pkt, service, key);
	return unlikely(slot_is_watched(service, slot)) ? (int)slot : NOT_WATCHED;
}

/* The NAT modes have their translations instead, and a flow cannot be named without its ports. */
static __always_inline bool is_tracked(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_TRACK && !service->translation &&
	       !(pkt->flags & PACKET_NO_PORTS);
}

/*
 * After choose_by_key(): lets the flow table, or the marks of a second chance, have their say. A
 * new flow is left to track_if_new(), since the packet may yet be dropped. After NEEDS_HOPS,
 * list_hops() finishes the choice, and after MAY_INHERIT, inherit_flow() does. @flow is NULL unless
 * is_tracked().
 */
static __always_inline enum pchlb_reason
settle_choice(struct packet *pkt, const struct pchlb_service *service, const struct flow_id *flow)
{
	if (flow) {
		pkt->flow_status = lookup_flow(pkt, service, flow);
		if (!pkt->plain && has_just_switched(service))
			return MAY_INHERIT;
	} else if (unlikely(needs_hops(pkt, service))) {
		return NEEDS_HOPS;
	}
	return likely(pkt->choice.backend) ? PCHLB_OK : PCHLB_NO_BACKEND;
}

/* Returns whether it has recorded a flow that settle_choice() found the flow table to lack. */
PCHLB_GLOBAL bool track_if_new(const struct packet *pkt, const struct pchlb_service *service)
{
	struct flow_id flow;

	if (!pkt || !service || pkt->flow_status == FLOW_KNOWN)
		return false;
	flow = flow_id_of(pkt, service);
	return record_flow(pkt, service, &flow, pkt->flow_status);
}

#endif
