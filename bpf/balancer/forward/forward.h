/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Sending a packet to the backend that was chosen for it. */
#ifndef PCHLB_BPF_FORWARD_FORWARD_H
#define PCHLB_BPF_FORWARD_FORWARD_H

#include "balancer/core/trace.h"
#include "neighbour.h"
#include "translate.h"
#include "tunnel.h"

/* The longest packet that this one becomes on the wire. */
static __always_inline __u32 wire_len(hook_ctx *ctx, const struct packet *pkt)
{
	__u32 gso_size = hook_gso_size(ctx);

	return gso_size ? pkt->l4 - pkt->l3 + pkt->l4_len + gso_size : pkt->len;
}

/* Only here, since a packet that XDP leaves to the assistant takes all earlier steps twice. */
static __always_inline void count_forwarded(hook_ctx *ctx, const struct packet *pkt,
					    const struct pchlb_service *service)
{
	__u32 segments = hook_segments(ctx);
	__u32 bytes = pkt->len + (segments - 1) * (pkt->l4 - pkt->l3 + pkt->l4_len);

	if (pkt->flags & PACKET_ICMP_ERROR)
		count(PCHLB_ICMP_RELAYED);
	if (unlikely(service->pool != PCHLB_POOL_ORDINARY) && pkt->choice.probes)
		count(service->pool == PCHLB_POOL_BACKUP ? PCHLB_BACKUP : PCHLB_WHEN_EMPTY_ANY);
	if (unlikely(pkt->choice.probes > PCHLB_PROBES))
		count(PCHLB_FALLBACK);
	if (unlikely(pkt->hops))
		count(PCHLB_HOPS_LISTED);
	count_traffic(pkt->choice.backend, segments, bytes);
}

/* A switch may flood another balancer's dsr frame to us. Forwarding it would double it. */
static __always_inline bool already_forwarded(hook_ctx *ctx, const struct pchlb_route *route)
{
	const __u16 *to = hook_header(ctx, 0, ETH_ALEN);
	const __u16 *hop = (const __u16 *)route->macs;

	return to && to[2] == hop[2] && to[1] == hop[1] && to[0] == hop[0] && route->ifindex;
}

static __always_inline bool hook_reaches(hook_ctx *ctx, const struct pchlb_backend *backend)
{
	if (HOOK_IS_TC)
		return true;
	if (unlikely(backend->flags & PCHLB_BACKEND_ASSIST))
		return false;
	return likely(backend->route.ifindex == hook_ifindex(ctx)) ||
	       backend->flags & PCHLB_BACKEND_REDIRECT;
}

/* Gives the packet the headers that it leaves with. */
static __always_inline enum pchlb_reason rewrite_as(hook_ctx *ctx, const struct packet *pkt,
						    const struct pchlb_service *service,
						    const struct pchlb_backend *backend,
						    enum pchlb_tunnel tunnel, bool v4, __u16 vlan)
{
	__u32 outer_len = tunnel_len(pkt, service, tunnel, v4);
	__u32 link = hook_reframe(ctx, pkt->l3, vlan, outer_len, tunnel_flags(tunnel, v4));

	if (unlikely(!link) || unlikely(!write_link(ctx, link, backend->route.macs, vlan, v4)))
		return PCHLB_NO_ROOM;
	return outer_len ? write_tunnel(ctx, link, pkt, service, backend, tunnel, v4) : PCHLB_OK;
}

/* Each tunnel and family gets its own copy of rewrite_as(), which shrinks to a few stores. */
static __always_inline enum pchlb_reason rewrite(hook_ctx *ctx, const struct packet *pkt,
						 const struct pchlb_service *service,
						 const struct pchlb_backend *backend, __u16 vlan)
{
	bool v4 = pchlb_addr_is_v4(&backend->addr);

	switch (pchlb_mode_tunnel(service->mode)) {
	case PCHLB_TUNNEL_NONE:
		return rewrite_as(ctx, pkt, service, backend, PCHLB_TUNNEL_NONE, pkt->v4, vlan);
	case PCHLB_TUNNEL_IPIP:
		if (v4)
			return rewrite_as(ctx, pkt, service, backend, PCHLB_TUNNEL_IPIP, true,
					  vlan);
		return rewrite_as(ctx, pkt, service, backend, PCHLB_TUNNEL_IPIP, false, vlan);
	case PCHLB_TUNNEL_GUE:
		if (v4)
			return rewrite_as(ctx, pkt, service, backend, PCHLB_TUNNEL_GUE, true, vlan);
		return rewrite_as(ctx, pkt, service, backend, PCHLB_TUNNEL_GUE, false, vlan);
	}
	return PCHLB_INTERNAL;
}

/* Its many cases would multiply those of all the steps before it, for the verifier. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(rewrite_any)(hook_ctx *ctx, const struct packet *pkt,
						   const struct pchlb_service *service,
						   const struct pchlb_backend *backend)
{
	if (!pkt || !service || !backend)
		return PCHLB_INTERNAL;
	return rewrite(ctx, pkt, service, backend, backend->route.vlan);
}

/* For a reply through NAT, the "backend" is the client. */
static __always_inline struct pchlb_backend *destination(const struct packet *pkt)
{
	struct pchlb_nat *nat;

	if (likely(!(pkt->flags & PACKET_REPLY)))
		return backend_at(pkt->choice.backend);
	nat = nat_at(pkt->nat);
	if (!nat)
		return NULL;
	barrier_var(nat);
	return &nat->client;
}

static __always_inline enum way way_of(const struct packet *pkt,
				       const struct pchlb_service *service)
{
	if (pkt->flags & PACKET_REPLY)
		return WAY_TO_CLIENT;
	return pchlb_mode_is_on_link(service->mode) ? WAY_ON_LINK : WAY_ROUTED;
}

/* Sets *verdict, or returns why it cannot. */
static __always_inline enum pchlb_reason forward(hook_ctx *ctx, struct packet *pkt,
						 const struct pchlb_service *service, int *verdict)
{
	struct pchlb_backend *backend = destination(pkt);
	enum pchlb_reason route = PCHLB_OK, reason;
	__u32 overhead;

	if (!backend)
		return PCHLB_INTERNAL;
	overhead = pchlb_overhead(service->mode, service->flows, pchlb_addr_is_v4(&backend->addr));

	if (unlikely(!route_is_fresh(backend))) {
		route = HOOKED(route_refresh)(ctx, backend, way_of(pkt, service), overhead);
		if (route != PCHLB_OK && route != PCHLB_UNRESOLVED && route != PCHLB_ASSISTED)
			return route;
	}
	if (way_of(pkt, service) == WAY_ON_LINK &&
	    unlikely(already_forwarded(ctx, &backend->route)))
		return NOT_OURS;
	if (unlikely(wire_len(ctx, pkt) + overhead > backend->route.mtu)) {
		pkt->mtu = backend->route.mtu - overhead;
		return PCHLB_TOO_BIG;
	}
	if (!HOOK_IS_TC && unlikely(route != PCHLB_OK || !hook_reaches(ctx, backend)))
		return PCHLB_ASSISTED;
	if (HOOK_IS_TC && unlikely(route == PCHLB_ASSISTED)) {
		*verdict = HOOKED(solicit)(ctx, pkt);
		if (*verdict != HOOK_PASS)
			return PCHLB_OK;
	}

	trace(ctx, pkt, PCHLB_OK);
	count_forwarded(ctx, pkt, service);
	if (unlikely(pkt->flags & PACKET_NAT) && !translate(ctx, pkt))
		return PCHLB_NO_ROOM;
	reason = HOOKED(rewrite_any)(ctx, pkt, service, backend);
	if (unlikely(reason)) {
		/* The frame is no longer as it came, so it must not get another pass. */
		count(reason);
		*verdict = HOOK_DROP;
		return PCHLB_OK;
	}
	if (HOOK_IS_TC && unlikely(route != PCHLB_OK))
		*verdict = HOOKED(send_via_neighbour)(ctx, backend);
	else
		*verdict = hook_send(ctx, backend->route.ifindex, backend->route.vlan);
	return PCHLB_OK;
}

#endif
