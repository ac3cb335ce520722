/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A packet's path: parse, find the service, choose a backend, forward. A step that cannot go on
 * returns a reason, and conclude() acts on it. The steps stay flat, since all frames of a call
 * chain share 512 bytes of stack.
 */
#ifndef PCHLB_BPF_SLOW_PATH_H
#define PCHLB_BPF_SLOW_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/forward/path_mtu.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/fragment.h"
#include "balancer/lookup/service.h"
#include "balancer/reply/conclude.h"

/* @vip_line is 0 for a packet to no VIP, which may yet be a reply through NAT. */
static __always_inline enum pchlb_reason find_ports(hook_ctx *ctx, struct packet *pkt,
						    __u32 vip_line)
{
	enum pchlb_reason reason = check_network(ctx, pkt) ?: parse_extensions(ctx, pkt);
	struct icmp_hdr icmp;
	enum icmp_kind kind;

	if (reason)
		return reason;
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return recall_ports(pkt, vip_line) ? PCHLB_OK : PCHLB_ORPHAN_FRAGMENT;
	kind = icmp_kind(ctx, pkt, &icmp);
	if (kind == ICMP_KIND_ECHO)
		return PCHLB_PING_ANSWERED;
	if (kind != ICMP_KIND_OTHER)
		return HOOKED(adopt_quoted_flow)(ctx, pkt) ? PCHLB_OK : PCHLB_NO_SERVICE;
	if (!pchlb_is_transport(pkt->proto))
		return PCHLB_NO_SERVICE;
	reason = parse_transport(ctx, pkt);
	if (!reason && pkt->flags & PACKET_MORE_FRAGMENTS)
		remember_ports(pkt);
	return reason;
}

/* Finds the flow of all but plain, well-formed TCP and UDP. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(parse_unusual)(hook_ctx *ctx, struct packet *pkt)
{
	const struct pchlb_service *vip = pkt ? find_vip(&pkt->dst) : NULL;
	enum pchlb_reason reason;

	if (!pkt || (!vip && !state.nat_size))
		return NOT_OURS;
	reason = find_ports(ctx, pkt, vip ? vip->line : 0);
	if (!vip)
		return reason ? NOT_OURS : PCHLB_OK;
	return reason == PCHLB_PING_ANSWERED && vip->pool > PCHLB_POOL_BACKUP ? PCHLB_NO_BACKEND :
										reason;
}

/* For a packet that a NAT service takes, or that no service does. @service may be NULL. */
static __always_inline enum pchlb_reason find_translation(hook_ctx *ctx, struct packet *pkt,
							  const struct pchlb_service *service)
{
	enum pchlb_reason reason = state.nat_size ? nat_find(pkt) : PCHLB_OK;

	if (!pkt->service && !(pkt->flags & PACKET_REPLY))
		return service ? PCHLB_NO_SERVICE : NOT_OURS;
	/* Generic XDP cannot tell a checksum that a device is yet to finish from a finished one. */
	if (!HOOK_IS_TC && (state.generic_xdp || pkt->flags & PACKET_ICMP_ERROR))
		return PCHLB_ASSISTED;
	return reason;
}

/* Works the flow out again, as the stack has no room to keep it. */
PCHLB_GLOBAL int remember_afterwards(const struct packet *pkt, enum recall recall)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;
	struct tracking flow;

	if (!service)
		return 0;
	flow = tracking_of(pkt, service);
	remember_flow(pkt, service, &flow, recall);
	return 0;
}

/* At @egress, dsr and the tunnels take only health checks, which name their backend. */
static __always_inline int balance(hook_ctx *ctx, const bool egress)
{
	const struct pchlb_service *service;
	enum pchlb_reason reason = PCHLB_OK;
	struct packet pkt = {};
	enum recall recall = FLOW_KNOWN;
	int verdict;

	if (!parse_network(ctx, &pkt))
		return HOOK_PASS;
	if (unlikely(!packet_is_plain(&pkt) || parse_transport(ctx, &pkt))) {
		if (is_icmp(&pkt))
			HOOKED(learn_path_mtu)(ctx, &pkt);
		reason = HOOKED(parse_unusual)(ctx, &pkt);
		if (reason)
			return HOOKED(conclude)(ctx, &pkt, reason);
	}
	service = find_service(&pkt.dst, pkt.proto, bpf_ntohs(pkt.ports.dest));
	if (!service && likely(!state.nat_size))
		return HOOK_PASS;
	if (service && service->proto)
		pkt.service = service->line;
	if (unlikely(!service || !service->proto || pchlb_mode_is_nat(service->mode))) {
		reason = find_translation(ctx, &pkt, service);
		/* For a reply that is the arena's empty line, which asks for no tunnel. */
		service = service_at(pkt.service);
		if (!service || reason == NOT_OURS)
			return HOOK_PASS;
	} else if (egress) {
		pkt.choice.backend = hook_checked_backend(ctx);
		if (!pkt.choice.backend)
			return HOOK_PASS;
	}
	reason = reason ?: check_network(ctx, &pkt);
	if (likely(!reason && !(pkt.flags & PACKET_NAT)) && !(egress && pkt.choice.backend)) {
		reason = choose(&pkt, service, &recall);
		if (!reason && pchlb_mode_is_nat(service->mode))
			reason = HOOKED(nat_open)(ctx, &pkt);
	}
	reason = reason ?: forward(ctx, &pkt, service, &verdict);
	if (unlikely(reason))
		return HOOKED(conclude)(ctx, &pkt, reason);
	if (recall != FLOW_KNOWN)
		remember_afterwards(&pkt, recall);
	return verdict;
}

#endif
