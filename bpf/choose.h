/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a flow's backend. */
#ifndef PCHLB_BPF_CHOOSE_H
#define PCHLB_BPF_CHOOSE_H

#include "second_chance.h"
#include "track.h"

static __always_inline void choose_by_hash(struct packet *pkt, const struct pchlb_service *service,
					   __u64 key)
{
	struct pchlb_table table = service_table(service);

	if (unlikely(service->pool != PCHLB_POOL_ORDINARY)) {
		if (service->pool == PCHLB_POOL_EMPTY)
			return;
		count(service->pool == PCHLB_POOL_BACKUP ? PCHLB_BACKUP : PCHLB_WHEN_EMPTY_ANY);
	}
	pchlb_select(&table, key, &pkt->choice);
	if (unlikely(pkt->choice.probes > PCHLB_PROBES))
		count(PCHLB_FALLBACK);
}

static __always_inline __u64 flow_key(struct packet *pkt, const struct pchlb_service *service)
{
	__u64 key = pchlb_key(service->salt, service->hash, &pkt->src, pkt->ports);

	/* The slot hangs on the key's lower half, so the upper still varies at one backend. */
	pkt->entropy = key >> 32;
	return key;
}

static __always_inline enum pchlb_reason
choose(struct packet *pkt, const struct pchlb_service *service, struct tracking *flow)
{
	__u64 key = flow_key(pkt, service);
	bool tracked = service->flows == PCHLB_FLOWS_TRACK && !pchlb_mode_is_nat(service->mode) &&
		       !(pkt->flags & PACKET_NO_PORTS);

	if (tracked) {
		*flow = tracking_of(pkt, service);
		if (recall_flow(pkt, service, flow))
			return PCHLB_OK;
		flow->unknown = true;
	}
	choose_by_hash(pkt, service, key);
	if (unlikely(needs_hops(pkt, service)))
		list_hops(pkt, key);
	return likely(pkt->choice.backend) ? PCHLB_OK : PCHLB_NO_BACKEND;
}

#endif
