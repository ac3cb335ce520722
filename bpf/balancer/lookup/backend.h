/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend: from the flow table if the service has one, else by the hash. */
#ifndef PCHLB_BPF_LOOKUP_BACKEND_H
#define PCHLB_BPF_LOOKUP_BACKEND_H

#include "second_chance.h"
#include "track.h"

static __always_inline void choose_by_hash(struct packet *pkt, const struct pchlb_service *service,
					   __u64 key)
{
	struct pchlb_table table = service_table(service);

	if (likely(table.slots))
		pchlb_select(&table, key, &pkt->choice);
}

/* The NAT modes have their translations instead, and a flow cannot be named without its ports. */
static __always_inline bool is_tracked(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_TRACK && !pchlb_mode_is_nat(service->mode) &&
	       !(pkt->flags & PACKET_NO_PORTS);
}

/*
 * Sets pkt->choice. It leaves a new flow to track_if_new(), since the packet may yet be dropped.
 * After NEEDS_HOPS, list_hops() finishes the choice.
 */
static __always_inline enum pchlb_reason choose_backend(struct packet *pkt,
							const struct pchlb_service *service)
{
	__u64 key = flow_key(pkt, service);

	/* The slot depends on the key's lower half, so the upper half varies at each backend. */
	pkt->entropy = key >> 32;
	if (is_tracked(pkt, service)) {
		struct flow_id flow = flow_id_of(pkt, service);

		pkt->flow_status = lookup_flow(pkt, service, &flow);
		if (pkt->choice.backend)
			return PCHLB_OK;
	}
	choose_by_hash(pkt, service, key);
	if (unlikely(needs_hops(pkt, service)))
		return NEEDS_HOPS;
	return likely(pkt->choice.backend) ? PCHLB_OK : PCHLB_NO_BACKEND;
}

/* Does nothing unless choose_backend() met a tracked flow that the flow table lacks. */
static __always_inline void track_if_new(const struct packet *pkt,
					 const struct pchlb_service *service)
{
	if (pkt->flow_status != FLOW_KNOWN) {
		struct flow_id flow = flow_id_of(pkt, service);

		record_flow(pkt, service, &flow, pkt->flow_status);
	}
}

#endif
