/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend: from the flow table if the service has one, else by the hash. */
#ifndef PCHLB_BPF_LOOKUP_BACKEND_H
#define PCHLB_BPF_LOOKUP_BACKEND_H

#include "second_chance.h"
#include "track.h"

/* A global function returns one number, so the three fields of the choice are packed into it. */
PCHLB_GLOBAL __u64 later_probes(__u32 line, __u64 key, __u32 slot)
{
	const struct pchlb_service_extra *extra = extra_at(line);
	const struct pchlb_service *service = service_at(line);
	struct pchlb_choice choice;
	struct pchlb_table table;

	if (!service || !extra)
		return 0;
	table = service_table(service, extra);
	choice = pchlb_later_probes(&table, key, slot);
	return (__u64)choice.slot << 32 | choice.probes << PCHLB_ID_BITS | choice.backend;
}

/* pchlb_select(), for a table that may be empty. */
static __always_inline void choose_by_hash(struct packet *pkt, const struct pchlb_service *service)
{
	struct pchlb_table table = service_table(service, NULL);
	__u64 key = flow_key(pkt, service), later;

	/* The slot depends on the key's lower half, so the upper half varies at each backend. */
	pkt->entropy = key >> 32;
	if (unlikely(!table.slots) || likely(pchlb_first_probe(&table, key, &pkt->choice)))
		return;
	later = later_probes(service->line, key, pkt->choice.slot);
	pkt->choice = (struct pchlb_choice){ .backend = later & PCHLB_ID_MASK,
					     .slot = later >> 32,
					     .probes = (__u32)later >> PCHLB_ID_BITS };
}

/* The NAT modes have their translations instead, and a flow cannot be named without its ports. */
static __always_inline bool is_tracked(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_TRACK && !service->translation &&
	       !(pkt->flags & PACKET_NO_PORTS);
}

/*
 * After choose_by_hash(): lets the flow table, or the marks of a second chance, have their say. A
 * new flow is left to track_if_new(), since the packet may yet be dropped. After NEEDS_HOPS,
 * list_hops() finishes the choice. @flow is NULL unless is_tracked().
 */
static __always_inline enum pchlb_reason
settle_choice(struct packet *pkt, const struct pchlb_service *service, const struct flow_id *flow)
{
	if (flow)
		pkt->flow_status = lookup_flow(pkt, service, flow);
	else if (unlikely(needs_hops(pkt, service)))
		return NEEDS_HOPS;
	return likely(pkt->choice.backend) ? PCHLB_OK : PCHLB_NO_BACKEND;
}

/* Does nothing unless settle_choice() met a tracked flow that the flow table lacks. */
static __always_inline void track_if_new(const struct packet *pkt,
					 const struct pchlb_service *service)
{
	if (pkt->flow_status != FLOW_KNOWN) {
		struct flow_id flow = flow_id_of(pkt, service);

		record_flow(pkt, service, &flow, pkt->flow_status);
	}
}

#endif
