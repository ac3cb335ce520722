/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The balancer's side of a second chance: listing a flow's former owners. hops.h says how. */
#ifndef PCHLB_BPF_LOOKUP_SECOND_CHANCE_H
#define PCHLB_BPF_LOOKUP_SECOND_CHANCE_H

#include "hops.h"
#include "moved.h"
#include "persistence.h"

/* Too large for the stack. */
PER_CPU_VALUE(sizeof(struct pchlb_walk)) pchlb_walks SEC(".maps") __weak;

/* If no backend was chosen, because all are draining, the first former owner becomes the choice. */
PCHLB_GLOBAL enum pchlb_reason list_hops(struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	struct pchlb_walk *walk = array_at(&pchlb_walks, 0);
	struct pchlb_history history;
	struct pchlb_table table;
	bool connected;

	if (!pkt || !extra || !affinity || !walk)
		return PCHLB_INTERNAL;
	if (packet_opens(pkt))
		return pkt->choice.backend ? PCHLB_OK : PCHLB_NO_BACKEND;
	connected = pchlb_has_handshake(pkt->proto);
	table = service_table(service, extra);
	history = (struct pchlb_history){ service->line + affinity->marks, affinity->mark_count,
					  ticks() };
	walk->key = client_key(pkt, service);
	walk->max_hops = extra->max_hops - !connected;
	walk->backends[0] = pkt->choice.backend;
	walk->count = pkt->choice.backend ? 1 : 0;
	pchlb_walk(walk, &table, &history, connected);
	if (walk->count && connected)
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

static __always_inline bool has_marks(const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_SECOND_CHANCE && service->settled_at > ticks();
}

/*
 * An agent cannot tell whose a fragment is. A SYN needs no hops, but guess_for_drain() may want it.
 */
static __always_inline bool needs_hops(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	return !pkt->plain && has_marks(service) && !(pkt->flags & PACKET_FRAGMENT) &&
	       (!packet_opens(pkt) || is_watched(service));
}

/* The first backend that list_hops() has listed and that is draining, or 0. */
PCHLB_GLOBAL __u32 draining_hop(const struct pchlb_service *service)
{
	const struct pchlb_walk *walk = array_at(&pchlb_walks, 0);

	for (__u32 i = 0; walk && i < ARRAY_SIZE(walk->backends) && i < walk->count; i++)
		if (backend_flags(service, walk->backends[i]) & PCHLB_MEMBER_DRAINING)
			return walk->backends[i];
	return 0;
}

/*
 * Only while a command waits for a drain, the flow table notes the flows that may be on a draining
 * backend: those that list it as a hop, and whose start has not been seen. No packet goes by them.
 *
 * Returns the backend to record the packet's flow under, or 0.
 */
PCHLB_GLOBAL __u32 guess_for_drain(const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_service_watch *watch = service ? watch_of(service) : NULL;
	union pchlb_lease lease;
	__u32 draining;

	if (!pkt || !watch || watch->until <= ticks() || only_follows(pkt))
		return 0;
	if (packet_opens(pkt))
		return pkt->choice.backend;
	draining = draining_hop(service);
	if (!draining)
		return 0;
	lease = deciding_lease(pkt, service,
			       (union flow_entries){ .both = find_entries(pkt, service) });
	if (owner_flags(service, lease.owner))
		return pchlb_backend_of(lease);
	return pchlb_has_handshake(pkt->proto) || watch->old_flows_until > ticks() ?
		       draining :
		       pkt->choice.backend;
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
		/*
		 * Or clang joins the two branches, with the length in a register. Linux 7.3 then
		 * needs a second pass over the whole program to verify it.
		 */
		barrier();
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
