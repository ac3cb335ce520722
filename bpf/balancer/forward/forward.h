/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Sending a packet to the backend that was chosen for it. */
#ifndef PCHLB_BPF_FORWARD_FORWARD_H
#define PCHLB_BPF_FORWARD_FORWARD_H

#include "balancer/core/route.h"
#include "balancer/core/syn_run.h"
#include "balancer/core/traffic.h"
#include "lib/ttl.h"
#include "translate.h"
#include "tunnel.h"

/* The longest packet that this one becomes on the wire. */
static __always_inline __u32 wire_len(hook_ctx *ctx, const struct packet *pkt)
{
	__u32 gso_size = hook_gso_size(ctx);

	return gso_size ? pkt->l4 - pkt->l3 + pkt->l4_len + gso_size : pkt->len;
}

/* Nothing is counted sooner, because a punted packet takes all earlier steps twice. */
static __always_inline void count_forwarded(hook_ctx *ctx, const struct packet *pkt,
					    const struct pchlb_service *service,
					    struct pchlb_chunk *chunk)
{
	__u32 segments = pkt->segments, packets;
	__u32 bytes = pkt->len + (segments - 1) * (pkt->l4 - pkt->l3 + pkt->l4_len);

	if (pkt->flags & PACKET_ICMP_ERROR)
		count_inline(PCHLB_ICMP_RELAYED);
	if (unlikely(option_of(pkt, service, pool) != PCHLB_POOL_ORDINARY) && pkt->choice.probes)
		count_inline(service->pool == PCHLB_POOL_BACKUP ? PCHLB_BACKUP :
								  PCHLB_WHEN_EMPTY_ANY);
	if (unlikely(pkt->choice.probes > PCHLB_PROBES))
		count_inline(PCHLB_FALLBACK);
	if (unlikely(pkt->hops))
		count_inline(PCHLB_HOPS_LISTED);
	if (unlikely(!chunk))
		return;
	packets = count_traffic(pkt->flags & PACKET_REPLY ? &chunk->counts[PCHLB_FROM_BACKEND] :
							    &chunk->counts[PCHLB_FROM_CLIENT],
				pkt->choice.backend, segments, bytes);
	track_syn_run(ctx, pkt, chunk, packets);
}

static __always_inline __u32 overhead_to(const struct pchlb_service *service,
					 const struct pchlb_target *target)
{
	return target->v4 ? service->overhead[true] : service->overhead[false];
}

static __always_inline bool hook_reaches(hook_ctx *ctx, const struct pchlb_next_hop *hop)
{
	return HOOK_IS_TC || likely(hop->ifindex == hook_ifindex(ctx)) ||
	       hop->flags & PCHLB_NEXT_HOP_REDIRECT;
}

/* Whether this hook can send the packet to @hop, once it has the tunnel to @target. */
static __always_inline enum pchlb_reason check_next_hop(hook_ctx *ctx, struct packet *pkt,
							const struct pchlb_service *service,
							const struct pchlb_next_hop *hop,
							const struct pchlb_target *target)
{
	__u32 len = wire_len(ctx, pkt);

	/* A tunnel over IPv6 is the longer one, so most packets need not ask for the family. */
	if (unlikely(len + service->overhead[false] > hop->mtu) &&
	    unlikely(len + overhead_to(service, target) > hop->mtu)) {
		pkt->mtu = hop->mtu - overhead_to(service, target);
		return PCHLB_TOO_BIG;
	}
	return likely(hook_reaches(ctx, hop)) ? PCHLB_OK : PCHLB_ASSISTED;
}

/*
 * @v4 is the family of the outermost IP header. @backend is needed only for a tunnel. @private is
 * what private_len() gives.
 */
static __always_inline enum pchlb_reason
rewrite_with_tag(hook_ctx *ctx, const struct packet *pkt, const struct pchlb_service *service,
		 const struct pchlb_next_hop *hop, const union pchlb_addr *backend,
		 enum pchlb_tunnel tunnel, bool v4, bool tagged, __u32 private)
{
	__u32 link = hook_link_len(tagged), outer = pchlb_tunnel_len(tunnel, v4) + private;
	void *frame;

	if (unlikely(!hook_reframe(ctx, pkt->l3, link, outer, tunnel_flags(tunnel, v4))))
		return HOOK_IS_TC ? PCHLB_NO_ROOM : PCHLB_ASSISTED;
	/* Only GUE's headers can vary in length. With a constant, one bounds check does for all. */
	if (__builtin_constant_p(outer)) {
		frame = hook_header(ctx, 0, link + outer + TTL_HEADER_BYTES);
		if (unlikely(!frame))
			return PCHLB_NO_ROOM;
		lower_ttl(ctx, frame + link + outer, pkt->v4);
	} else {
		frame = hook_header(ctx, link + outer, TTL_HEADER_BYTES);
		if (unlikely(!frame))
			return PCHLB_NO_ROOM;
		lower_ttl(ctx, frame, pkt->v4);
		frame = hook_header(ctx, 0, link + pchlb_tunnel_len(tunnel, v4));
		if (unlikely(!frame))
			return PCHLB_NO_ROOM;
	}
	fill_link(frame, link, hop->macs, hop->vlan, v4);
	if (tunnel == PCHLB_TUNNEL_NONE)
		return PCHLB_OK;
	return write_tunnel(ctx, frame + link, link, pkt, service, hop, backend, tunnel, v4,
			    private);
}

/*
 * Where it is known that the packet lists no hops, GUE's private data has one of two lengths. Then
 * each gets a copy, in which all offsets are constants.
 */
static __always_inline enum pchlb_reason rewrite_untagged(hook_ctx *ctx, const struct packet *pkt,
							  const struct pchlb_service *service,
							  const struct pchlb_next_hop *hop,
							  const union pchlb_addr *backend,
							  enum pchlb_tunnel tunnel, bool v4)
{
	__u32 private = private_len(pkt, service, tunnel, v4);

	if (tunnel == PCHLB_TUNNEL_GUE && __builtin_constant_p(pkt->plain) && pkt->plain) {
		if (private)
			return rewrite_with_tag(ctx, pkt, service, hop, backend, tunnel, v4, false,
						pchlb_hops_len(0, v4));
		return rewrite_with_tag(ctx, pkt, service, hop, backend, tunnel, v4, false, 0);
	}
	return rewrite_with_tag(ctx, pkt, service, hop, backend, tunnel, v4, false, private);
}

static __always_inline enum pchlb_reason rewrite_as(hook_ctx *ctx, const struct packet *pkt,
						    const struct pchlb_service *service,
						    const struct pchlb_next_hop *hop,
						    const union pchlb_addr *backend,
						    enum pchlb_tunnel tunnel, bool v4)
{
	if (HOOK_IS_TC || likely(!hop->vlan))
		return rewrite_untagged(ctx, pkt, service, hop, backend, tunnel, v4);
	return rewrite_with_tag(ctx, pkt, service, hop, backend, tunnel, v4, true,
				private_len(pkt, service, tunnel, v4));
}

static __always_inline enum pchlb_reason rewrite_link(hook_ctx *ctx, const struct packet *pkt,
						      const struct pchlb_next_hop *hop)
{
	return rewrite_as(ctx, pkt, NULL, hop, NULL, PCHLB_TUNNEL_NONE, pkt->v4);
}

static __always_inline enum pchlb_reason encapsulate(hook_ctx *ctx, const struct packet *pkt,
						     const struct pchlb_service *service,
						     const struct pchlb_next_hop *hop, __be32 v4,
						     enum pchlb_tunnel tunnel)
{
	const union pchlb_addr *v6;
	union pchlb_addr backend;

	if (likely(v4)) {
		pchlb_addr_set_v4(&backend, v4);
		return rewrite_as(ctx, pkt, service, hop, &backend, tunnel, true);
	}
	v6 = address_at(pkt->choice.backend);
	return v6 ? rewrite_as(ctx, pkt, service, hop, v6, tunnel, false) : PCHLB_INTERNAL;
}

/*
 * Gives the packet the headers that it leaves with. @v4 is as in struct pchlb_target. Each tunnel
 * and family gets its own copy of rewrite_as(), which shrinks to a few stores.
 * After PCHLB_ASSISTED, the driver has left XDP too little room, and the packet is unchanged.
 */
static __always_inline enum pchlb_reason rewrite(hook_ctx *ctx, const struct packet *pkt,
						 const struct pchlb_service *service,
						 const struct pchlb_next_hop *hop, __be32 v4,
						 enum pchlb_tunnel tunnel)
{
	switch (tunnel) {
	case PCHLB_TUNNEL_NONE:
		return rewrite_link(ctx, pkt, hop);
	case PCHLB_TUNNEL_IPIP:
		return encapsulate(ctx, pkt, service, hop, v4, PCHLB_TUNNEL_IPIP);
	case PCHLB_TUNNEL_GUE:
		return encapsulate(ctx, pkt, service, hop, v4, PCHLB_TUNNEL_GUE);
	}
	return PCHLB_INTERNAL;
}

/* The last step before a packet is counted. @reason is what rewriting returned. */
static __always_inline enum pchlb_reason add_tag(hook_ctx *ctx, const struct pchlb_next_hop *hop,
						 enum pchlb_reason reason)
{
	return likely(!reason) && unlikely(!hook_add_tag(ctx, hop->vlan)) ? PCHLB_NO_ROOM : reason;
}

#endif
