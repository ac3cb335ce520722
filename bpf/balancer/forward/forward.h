/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Sending a packet to the backend that was chosen for it. */
#ifndef PCHLB_BPF_FORWARD_FORWARD_H
#define PCHLB_BPF_FORWARD_FORWARD_H

#include "balancer/core/route.h"
#include "balancer/core/trace.h"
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

static __always_inline enum route_use route_use(const struct packet *pkt,
						const struct pchlb_service *service)
{
	if (pkt->flags & PACKET_REPLY)
		return ROUTE_TO_CLIENT;
	return pchlb_mode_is_on_link(service->mode) ? ROUTE_ON_LINK : ROUTE_TO_BACKEND;
}

static __always_inline __u32 overhead_to(const struct pchlb_service *service,
					 const struct pchlb_backend *backend)
{
	return pchlb_overhead(service->mode, service->flows, pchlb_addr_is_v4(&backend->addr));
}

static __always_inline bool hook_reaches(hook_ctx *ctx, const struct pchlb_backend *backend)
{
	if (HOOK_IS_TC)
		return true;
	if (unlikely(backend->flags & PCHLB_BACKEND_PUNT))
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

/* Whether this hook can send the packet by the backend's route, which must have been looked up. */
static __always_inline enum pchlb_reason check_route(hook_ctx *ctx, struct packet *pkt,
						     const struct pchlb_service *service,
						     const struct pchlb_backend *backend)
{
	__u32 overhead = overhead_to(service, backend);

	if (route_use(pkt, service) == ROUTE_ON_LINK &&
	    unlikely(already_forwarded(ctx, &backend->route)))
		return NOT_OURS;
	if (unlikely(wire_len(ctx, pkt) + overhead > backend->route.mtu)) {
		pkt->mtu = backend->route.mtu - overhead;
		return PCHLB_TOO_BIG;
	}
	return likely(hook_reaches(ctx, backend)) ? PCHLB_OK : PCHLB_ASSISTED;
}

#endif
