/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The slow path, which handles every packet. It takes the fast path's steps, and those for rare
 * cases. A step that cannot go on returns a reason, and conclude() acts on that.
 *
 * Each step is a global function, which the verifier checks once instead of on every way that leads
 * to it. They are all called from slow_path(), and not from each other, because the frames of one
 * call chain share 512 bytes of stack.
 */
#ifndef PCHLB_BPF_SLOW_PATH_H
#define PCHLB_BPF_SLOW_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/forward/neighbour.h"
#include "balancer/forward/path_mtu.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/service.h"
#include "balancer/lookup/unusual.h"
#include "balancer/reply/conclude.h"

/* What the slow path knows of one packet. */
struct workspace {
	struct packet pkt;
	struct mtu_report report;
};

/*
 * In a program that has the fast path too, the workspace is here instead of on the stack. That is
 * safe at ingress, where a CPU finishes one run of a program before it starts the next.
 */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct workspace));
} pchlb_workspace SEC(".maps") __weak;

PCHLB_GLOBAL enum pchlb_reason HOOKED(parse_step)(hook_ctx *ctx, struct packet *pkt)
{
	if (!pkt || !parse_network(ctx, pkt))
		return NOT_OURS;
	return parse_plain(ctx, pkt) ? PCHLB_OK : NOT_PLAIN;
}

static __always_inline enum pchlb_reason find_flow_of(hook_ctx *ctx, struct workspace *work)
{
	struct packet *pkt = &work->pkt;
	enum pchlb_reason reason = HOOKED(parse_step)(ctx, pkt);

	if (reason != NOT_PLAIN)
		return reason;
	if (is_icmp(pkt) && HOOKED(parse_mtu_report)(ctx, pkt, &work->report))
		learn_path_mtu(&work->report);
	return HOOKED(parse_unusual)(ctx, pkt, find_vip(&pkt->dst));
}

/* For a packet that a NAT service takes, or that no service does. */
static __always_inline enum pchlb_reason find_translation(struct packet *pkt, bool is_for_vip)
{
	enum pchlb_reason reason = state.nat_size ? nat_find(pkt) : PCHLB_OK;

	if (!pkt->service && !(pkt->flags & PACKET_REPLY))
		return is_for_vip ? PCHLB_NO_SERVICE : NOT_OURS;
	/* Generic XDP cannot tell a checksum that a device is yet to finish from a finished one. */
	if (!HOOK_IS_TC && (state.generic_xdp || pkt->flags & PACKET_ICMP_ERROR))
		return PCHLB_ASSISTED;
	return reason;
}

/* The line of the service or of the VIP's own entry, or 0. */
PCHLB_GLOBAL __u32 service_step(const struct packet *pkt)
{
	const struct pchlb_service *service = pkt ? find_service(pkt) : NULL;

	return service ? service->line : 0;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(validate_step)(hook_ctx *ctx, const struct packet *pkt)
{
	return pkt ? check_network(ctx, pkt) : PCHLB_INTERNAL;
}

/* Sets pkt->service, and the translation if the packet has one. */
static __always_inline enum pchlb_reason classify(hook_ctx *ctx, struct packet *pkt,
						  const bool egress)
{
	const struct pchlb_service *service = service_at(service_step(pkt));
	enum pchlb_reason reason = PCHLB_OK;

	if (!service)
		return PCHLB_INTERNAL;
	if (service->proto)
		pkt->service = service->line;
	if (!service->proto || pchlb_mode_is_nat(service->mode)) {
		reason = find_translation(pkt, service->line);
	} else if (egress) {
		/* Of the host's own packets, dsr and the tunnels take only health checks. */
		pkt->choice.backend = hook_checked_backend(ctx);
		if (!pkt->choice.backend)
			return NOT_OURS;
	}
	return reason ? reason : HOOKED(validate_step)(ctx, pkt);
}

PCHLB_GLOBAL enum pchlb_reason choose_step(struct packet *pkt, const struct pchlb_service *service)
{
	return pkt && service ? choose_backend(pkt, service) : PCHLB_INTERNAL;
}

PCHLB_GLOBAL int track_step(const struct packet *pkt, const struct pchlb_service *service)
{
	if (pkt && service)
		track_if_new(pkt, service);
	return 0;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(route_step)(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  const struct pchlb_backend *backend)
{
	return pkt && service && backend ? check_route(ctx, pkt, service, backend) : PCHLB_INTERNAL;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(rewrite_step)(hook_ctx *ctx, const struct packet *pkt,
						    const struct pchlb_service *service,
						    const struct pchlb_backend *backend)
{
	if (!pkt || !service || !backend)
		return PCHLB_INTERNAL;
	count_forwarded(ctx, pkt, service);
	return rewrite(ctx, pkt, service, backend, backend->route.vlan);
}

/* For a reply through NAT, the "backend" is the client. */
static __always_inline struct pchlb_backend *destination(const struct packet *pkt)
{
	struct pchlb_nat *nat;

	if (!(pkt->flags & PACKET_REPLY))
		return backend_at(pkt->choice.backend);
	nat = nat_at(pkt->nat);
	if (!nat)
		return NULL;
	keep_null_check(nat);
	return &nat->client;
}

/* Sets *verdict, or returns why the packet cannot be sent. */
static __always_inline enum pchlb_reason forward(hook_ctx *ctx, struct packet *pkt,
						 const struct pchlb_service *service, int *verdict)
{
	struct pchlb_backend *backend = destination(pkt);
	enum pchlb_reason route = PCHLB_OK, reason;

	if (!backend)
		return PCHLB_INTERNAL;
	if (!route_is_fresh(backend)) {
		route = HOOKED(route_refresh)(ctx, backend, route_use(pkt, service),
					      overhead_to(service, backend));
		if (route != PCHLB_OK && route != PCHLB_UNRESOLVED && route != PCHLB_ASSISTED)
			return route;
	}
	reason = HOOKED(route_step)(ctx, pkt, service, backend);
	if (reason)
		return reason;
	if (!HOOK_IS_TC && route != PCHLB_OK)
		return PCHLB_ASSISTED;
	track_step(pkt, service);
	if (HOOK_IS_TC && route == PCHLB_ASSISTED) {
		*verdict = solicit(ctx, pkt);
		if (*verdict != HOOK_PASS)
			return PCHLB_OK;
	}

	trace(ctx, pkt, PCHLB_OK);
	if (pkt->flags & PACKET_NAT && !translate(ctx, pkt))
		return PCHLB_NO_ROOM;
	reason = HOOKED(rewrite_step)(ctx, pkt, service, backend);
	if (reason) {
		/* The frame is no longer as it came, so it must not go on to the host. */
		count(reason);
		*verdict = HOOK_DROP;
	} else if (HOOK_IS_TC && route != PCHLB_OK) {
		*verdict = HOOKED(send_via_neighbour)(ctx, backend);
	} else {
		*verdict = hook_send(ctx, backend->route.ifindex, backend->route.vlan);
	}
	return PCHLB_OK;
}

static __always_inline int slow_path(hook_ctx *ctx, struct workspace *work, const bool egress)
{
	const struct pchlb_service *service;
	struct packet *pkt = &work->pkt;
	enum pchlb_reason reason;
	int verdict;

	*pkt = (struct packet){};
	reason = find_flow_of(ctx, work);
	if (!reason)
		reason = classify(ctx, pkt, egress);
	/* For a reply through NAT this is the arena's empty line, which asks for no tunnel. */
	service = service_at(pkt->service);
	if (!service)
		return HOOK_PASS;
	if (!reason && !pkt->choice.backend && !(pkt->flags & PACKET_NAT)) {
		reason = choose_step(pkt, service);
		if (reason == NEEDS_HOPS)
			reason = list_hops(pkt, service);
		if (!reason && pchlb_mode_is_nat(service->mode))
			reason = nat_open(ctx, pkt, service);
	}
	if (!reason)
		reason = forward(ctx, pkt, service, &verdict);
	return reason ? conclude(ctx, pkt, reason) : verdict;
}

static __always_inline int slow_path_at_ingress(hook_ctx *ctx)
{
	struct workspace *work = array_at(&pchlb_workspace, 0);

	return work ? slow_path(ctx, work, false) : HOOK_PASS;
}

#endif
