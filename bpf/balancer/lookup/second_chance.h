/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The balancer's side of a second chance: listing a flow's former owners. hops.h says how. */
#ifndef PCHLB_BPF_LOOKUP_SECOND_CHANCE_H
#define PCHLB_BPF_LOOKUP_SECOND_CHANCE_H

#include "balancer/core/maps.h"
#include "hops.h"
#include "lib/parse.h"
#include "lib/stats.h"

/* Too large for the stack. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct pchlb_walk));
} pchlb_walks SEC(".maps") __weak;

/* If no backend was chosen, because all are draining, the first former owner becomes the choice. */
PCHLB_GLOBAL enum pchlb_reason list_hops(struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;
	struct pchlb_walk *walk = array_at(&pchlb_walks, 0);
	struct pchlb_history history;
	struct pchlb_table table;
	bool connected;

	if (!pkt || !extra || !walk)
		return PCHLB_INTERNAL;
	connected = pchlb_has_handshake(pkt->proto);
	table = service_table(service, extra);
	history = (struct pchlb_history){ service->line + extra->members, extra->span, ticks() };
	walk->key = flow_key(pkt, service);
	walk->max_hops = extra->max_hops - !connected;
	walk->backends[0] = pkt->choice.backend;
	walk->count = service->slots ? 1 : 0;
	pchlb_walk(walk, &table, &history, connected);
	if (walk->count && (connected || service->slots))
		pkt->choice.backend = walk->backends[0];
	if (!pkt->choice.backend)
		return PCHLB_NO_BACKEND;
	if (walk->count < 2)
		return PCHLB_OK;
	/* A datagram that no connected socket wants belongs to the chosen backend after all. */
	if (!connected)
		walk->backends[walk->count++ % ARRAY_SIZE(walk->backends)] = walk->backends[0];
	pkt->hops = walk->count - 1;
	return PCHLB_OK;
}

/* An agent cannot tell whose a fragment is, and a SYN needs no second chance. */
static __always_inline bool needs_hops(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_SECOND_CHANCE && service->marked_until > ticks() &&
	       !packet_opens(pkt) && !(pkt->flags & PACKET_FRAGMENT);
}

PCHLB_GLOBAL bool HOOKED(write_hop)(hook_ctx *ctx, __u32 off, __u32 index, bool v4)
{
	const struct pchlb_walk *walk = array_at(&pchlb_walks, 0);
	const union pchlb_addr *backend =
		walk ? address_at(walk->backends[(index + 1) % ARRAY_SIZE(walk->backends)]) : NULL;
	/* Even after the last IPv4 hop there is so much, as a packet follows. */
	union pchlb_addr *hop = hook_header(ctx, off + pchlb_hops_len(index, v4), sizeof(*hop));

	if (!backend || !hop)
		return false;
	if (v4) {
		hop->words[0] = backend->words[3];
		hook_wrote(ctx, off + pchlb_hops_len(index, true), sizeof(__be32));
	} else {
		*hop = *backend;
		hook_wrote(ctx, off + pchlb_hops_len(index, false), sizeof(*hop));
	}
	return true;
}

PCHLB_GLOBAL bool HOOKED(write_hop_list)(hook_ctx *ctx, __u32 off, __u32 hops, bool v4)
{
	for (__u32 i = 0; i < PCHLB_HOPS_V4 && i < hops; i++)
		if (!HOOKED(write_hop)(ctx, off, i, v4))
			return false;
	return true;
}

/* The header goes out even with no hops, to tell the agent to keep room for some in the MSS. */
static __always_inline bool write_hops(hook_ctx *ctx, __u32 off, __u8 hops, bool v4)
{
	struct hops_hdr *header = hook_header(ctx, off, sizeof(*header));

	if (!header)
		return false;
	*header = (struct hops_hdr){ .type = HOPS_TYPE(v4), .count = hops };
	hook_wrote(ctx, off, sizeof(*header));
	return likely(!hops) || HOOKED(write_hop_list)(ctx, off, hops, v4);
}

#endif
