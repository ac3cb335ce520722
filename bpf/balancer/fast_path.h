/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The fast path, for the usual packet: plain TCP or UDP, to a backend whose route is cached. It
 * drops nothing and answers nothing. At any doubt it leaves the packet as it was to the slow path.
 *
 * All of it is inlined, for two reasons. The packet's fields stay in registers, since no function
 * gets their address. And a return is slow on CPUs that guard it against speculation.
 */
#ifndef PCHLB_BPF_FAST_PATH_H
#define PCHLB_BPF_FAST_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/service.h"

/* No hook has this verdict. */
#define VERDICT_SLOW_PATH (-2)

static __always_inline int fast_path_of_family(hook_ctx *ctx, __u32 l3, const bool v4)
{
	const struct pchlb_service *service;
	const struct pchlb_backend *backend;
	enum pchlb_reason reason;
	struct packet pkt = {};

	if (unlikely(!parse_ip(ctx, &pkt, l3, v4)) || unlikely(!parse_plain(ctx, &pkt)))
		return VERDICT_SLOW_PATH;
	service = find_service(&pkt);
	if (unlikely(!service))
		return state.nat_size ? VERDICT_SLOW_PATH : HOOK_PASS;
	if (unlikely(!service->fast_path) || unlikely(state.trace_until) ||
	    unlikely(check_network(ctx, &pkt)) || unlikely(choose_backend(&pkt, service)))
		return VERDICT_SLOW_PATH;
	backend = backend_at(pkt.choice.backend);
	if (unlikely(!backend) || unlikely(!route_is_fresh(backend)) ||
	    unlikely(backend->route.vlan) || unlikely(check_route(ctx, &pkt, service, backend)))
		return VERDICT_SLOW_PATH;

	track_if_new(&pkt, service);
	count_forwarded(ctx, &pkt, service);
	reason = rewrite(ctx, &pkt, service, backend, 0);
	if (unlikely(reason)) {
		count(reason);
		return HOOK_DROP;
	}
	return hook_send(ctx, backend->route.ifindex, 0);
}

/* Each address family gets its own copy, in which the family is a constant. */
static __always_inline int fast_path(hook_ctx *ctx)
{
	bool v4;

	if (unlikely(parse_link(ctx, &v4) != ETH_HLEN))
		return VERDICT_SLOW_PATH;
	if (likely(v4))
		return fast_path_of_family(ctx, ETH_HLEN, true);
	return fast_path_of_family(ctx, ETH_HLEN, false);
}

#endif
