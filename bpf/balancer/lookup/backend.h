/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend. */
#ifndef PCHLB_BPF_LOOKUP_BACKEND_H
#define PCHLB_BPF_LOOKUP_BACKEND_H

#include "second_chance.h"
#include "track.h"

/* The pool must not be empty. */
static __always_inline void choose_by_hash(struct packet *pkt, const struct pchlb_service *service,
					   __u64 key)
{
	struct pchlb_table table = service_table(service);

	pchlb_select(&table, key, &pkt->choice);
}

/* For the full pass. Inlined, it would multiply the ways through all later steps. */
PCHLB_GLOBAL int choose_by_hash_apart(struct packet *pkt, __u64 key)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;

	if (service && likely(service->pool != PCHLB_POOL_EMPTY))
		choose_by_hash(pkt, service, key);
	return 0;
}

static __always_inline __u64 flow_key(struct packet *pkt, const struct pchlb_service *service)
{
	__u64 key = pchlb_key(service->salt, service->hash, &pkt->src, pkt->ports);

	/* The slot hangs on the key's lower half, so the upper still varies at one backend. */
	pkt->entropy = key >> 32;
	return key;
}

static __always_inline enum pchlb_reason
choose(struct packet *pkt, const struct pchlb_service *service, enum recall *recall)
{
	__u64 key = flow_key(pkt, service);
	bool tracked = service->flows == PCHLB_FLOWS_TRACK && !pchlb_mode_is_nat(service->mode) &&
		       !(pkt->flags & PACKET_NO_PORTS);

	if (tracked) {
		struct tracking flow = tracking_of(pkt, service);

		*recall = recall_flow(pkt, service, &flow);
		if (*recall == FLOW_KNOWN)
			return PCHLB_OK;
	}
	choose_by_hash_apart(pkt, key);
	if (unlikely(needs_hops(pkt, service)))
		list_hops(pkt, key);
	return likely(pkt->choice.backend) ? PCHLB_OK : PCHLB_NO_BACKEND;
}

#endif
