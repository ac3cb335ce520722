/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the next hop of a packet whose route may not be cached. */
#ifndef PCHLB_BPF_FORWARD_WAY_H
#define PCHLB_BPF_FORWARD_WAY_H

#include "balancer/core/arrival.h"
#include "balancer/core/route_lookup.h"
#include "balancer/lookup/service.h"
#include "forward.h"

/* Copies the next hop of a cached route. False if the route must be looked up again. */
PCHLB_GLOBAL bool HOOKED(copy_cached_hop)(hook_ctx *ctx, const pchlb_route *route,
					  struct pchlb_next_hop *hop)
{
	const struct pchlb_next_hop *cached = route ? cached_next_hop(ctx, *route) : NULL;

	if (!hop)
		return false;
	*hop = cached && cached->ifindex ? *cached : (struct pchlb_next_hop){};
	return hop->ifindex;
}

/* The address that the command found, for a kernel whose lookups tell none. */
PCHLB_GLOBAL int preset_source(__u32 id, struct pchlb_next_hop *hop)
{
	const struct pchlb_backend *backend = backend_at(id);

	if (backend && hop)
		hop->source = backend->source;
	return 0;
}

/* Returns what find_next_hop() does. @reason is what look_up_route() returned. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(keep_route)(pchlb_route *route, struct pchlb_next_hop *hop,
						  enum pchlb_reason reason)
{
	if (!hop)
		return PCHLB_INTERNAL;
	if (reason == PCHLB_FORWARDING_OFF)
		return keep_stale_route(route, hop);
	if (reason)
		return reason;
	reason = HOOKED(cache_route)(route, hop);
	return hop->ifindex == LOOPBACK_IFINDEX ? PCHLB_OK : reason;
}

/* The address that a tunnel's packets come from, if the service fixes that; or else NULL. */
static __always_inline const union pchlb_addr *fixed_source(const struct pchlb_service *service,
							    bool v4)
{
	const struct pchlb_service_extra *extra = extra_at(service->line);

	if (!extra || service->tunnel == PCHLB_TUNNEL_NONE ||
	    !(service->source_prefixes & (v4 ? 2 : 1)))
		return NULL;
	return v4 ? &extra->source[true] : &extra->source[false];
}

static __always_inline enum pchlb_reason way_to_backend(hook_ctx *ctx, const struct packet *pkt,
							const struct pchlb_service *service,
							struct pchlb_target *target,
							struct pchlb_next_hop *hop)
{
	const union pchlb_addr *to, *from;
	enum pchlb_reason reason;

	if (HOOKED(copy_cached_hop)(ctx, &target->route, hop))
		return PCHLB_OK;
	preset_source(pkt->choice.backend, hop);
	hop->route_ifindex = arrival_of(ctx, pkt);
	to = address_at(pkt->choice.backend);
	from = fixed_source(service, target->v4);
	reason = HOOKED(look_up_route)(ctx, to, from, hop,
				       pchlb_is_on_link(service->tunnel, service->translation));
	avoid_vip(pkt->choice.backend, &hop->source);
	hop->mtu = lower_to_path_mtu(to, hop->mtu, overhead_to(service, target));
	if (!reason)
		bind_to_arrival(ctx, to, from, hop);
	return HOOKED(keep_route)(&target->route, hop, reason);
}

/*
 * A packet is routed as it leaves. An address of ours that SNAT chose for the route has no say in
 * it.
 */
static __always_inline enum pchlb_reason way_of_flow(hook_ctx *ctx, const struct packet *pkt,
						     struct pchlb_target *target,
						     struct pchlb_next_hop *hop)
{
	struct pchlb_nat *nat = nat_at(pkt->nat);
	const struct pchlb_tuple *client, *backend;
	enum pchlb_reason reason;
	pchlb_route *route;

	if (!nat)
		return PCHLB_INTERNAL;
	keep_null_check(nat);
	route = route_of(nat, pkt->flags & PACKET_REPLY);
	if (HOOKED(copy_cached_hop)(ctx, route, hop))
		return PCHLB_OK;
	hop->route_ifindex = arrival_of(ctx, pkt);
	client = tuple_of(nat, false);
	backend = tuple_of(nat, true);
	if (pkt->flags & PACKET_REPLY) {
		reason = HOOKED(keep_route)(
			route, hop,
			HOOKED(look_up_route)(ctx, &nat->client, &client->dst, hop, false));
		/* Clients may be many, so only the kernel checks them. */
		return HOOK_IS_TC && reason == PCHLB_ASSISTED ? VIA_NEIGHBOUR : reason;
	}
	preset_source(pkt->choice.backend, hop);
	reason = HOOKED(look_up_route)(
		ctx, &backend->src,
		pchlb_addr_equal(&backend->dst, &client->src) ? &client->src : NULL, hop, false);
	/*
	 * The backend keeps the last next hop too, for new flows while forwarding is switched off.
	 */
	if (reason == PCHLB_FORWARDING_OFF && !*route)
		*route = target->route;
	reason = HOOKED(keep_route)(route, hop, reason);
	if ((__u16)*route && (__u16)target->route != (__u16)*route)
		target->route = *route;
	return reason;
}

/*
 * Fills in @hop. Besides PCHLB_OK and the drops, it returns PCHLB_UNRESOLVED as look_up_route()
 * does, and PCHLB_ASSISTED and VIA_NEIGHBOUR as cache_route() does.
 */
static __always_inline enum pchlb_reason find_next_hop(hook_ctx *ctx, const struct packet *pkt,
						       const struct pchlb_service *service,
						       struct pchlb_target *target,
						       struct pchlb_next_hop *hop)
{
	return pkt->flags & PACKET_NAT ? way_of_flow(ctx, pkt, target, hop) :
					 way_to_backend(ctx, pkt, service, target, hop);
}

#endif
