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

#include "balancer/checks.h"
#include "balancer/forward/neighbour.h"
#include "balancer/forward/path_mtu.h"
#include "balancer/forward/way.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/host_flow.h"
#include "balancer/lookup/service.h"
#include "balancer/lookup/unusual.h"
#include "balancer/reply/conclude.h"

/* What the slow path knows of one packet. */
struct workspace {
	struct packet pkt;
	union {
		struct mtu_report report;
		struct pchlb_next_hop hop; /* a copy, so it works even if the table has no room */
	};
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
	return packet_is_plain(pkt) && !parse_transport(ctx, pkt) ? PCHLB_OK : NOT_PLAIN;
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

/* Gives the packet its translation, if @link leads to one. */
PCHLB_GLOBAL enum pchlb_reason translation_step(struct packet *pkt, int link)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;
	struct pchlb_nat *nat = pkt ? follow_link(pkt, link) : NULL;

	if (!nat || !service || !use_translation(pkt, service, nat, link))
		return PCHLB_OK;
	return pkt->flags & PACKET_REPLY && nat->local ? FOR_THIS_HOST : PCHLB_OK;
}

/* For a packet that a NAT service takes, or that no service does. */
static __always_inline enum pchlb_reason find_translation(struct packet *pkt, bool is_for_vip)
{
	int link = state.nat_size ? find_link(pkt) : -1;
	enum pchlb_reason reason = link < 0 ? PCHLB_OK : translation_step(pkt, link);

	if (pkt->flags & PACKET_NAT)
		add_hint(pkt, link);
	else if (!pkt->service)
		return is_for_vip ? PCHLB_NO_SERVICE : NOT_OURS;
	return hook_translates(pkt) ? reason : PCHLB_ASSISTED;
}

/* The line of the service or of the VIP's own entry, or 0. */
PCHLB_GLOBAL __u32 service_step(const struct packet *pkt)
{
	const struct pchlb_service *service = pkt ? find_service(pkt) : NULL;

	return service ? service->line : 0;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(validate_step)(hook_ctx *ctx, const struct packet *pkt)
{
	const struct iphdr *ip = pkt ? hook_header(ctx, pkt->l3, sizeof(*ip)) : NULL;
	bool runs_out = ip && ttl_runs_out(ip, pkt->v4) && !hook_is_local(ctx);

	if (!pkt)
		return PCHLB_INTERNAL;
	return check_ip_header(ctx, pkt, ip) ?: runs_out ? PCHLB_TTL_EXPIRED : PCHLB_OK;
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
	if (!service->proto || service->translation) {
		reason = find_translation(pkt, service->line);
	} else if (egress) {
		/* Of the host's own packets, dsr and the tunnels take only health checks. */
		pkt->choice.backend = hook_checked_backend(ctx);
		if (!pkt->choice.backend)
			return NOT_OURS;
	}
	if (!egress && pkt->service && !(pkt->flags & PACKET_NAT) &&
	    is_host_flow(ctx, pkt, service))
		return NOT_OURS;
	return reason ? reason : HOOKED(validate_step)(ctx, pkt);
}

PCHLB_GLOBAL int hash_step(struct packet *pkt, const struct pchlb_service *service)
{
	if (pkt && service)
		choose_by_hash(pkt, service);
	return 0;
}

PCHLB_GLOBAL enum pchlb_reason settle_step(struct packet *pkt, const struct pchlb_service *service)
{
	struct flow_id flow;

	if (!pkt || !service)
		return PCHLB_INTERNAL;
	if (!is_tracked(pkt, service))
		return settle_choice(pkt, service, NULL);
	flow = begin_lookup(pkt, service);
	return settle_choice(pkt, service, &flow);
}

PCHLB_GLOBAL int track_step(const struct packet *pkt, const struct pchlb_service *service)
{
	if (pkt && service)
		track_if_new(pkt, service);
	return 0;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(next_hop_step)(hook_ctx *ctx, struct packet *pkt,
						     const struct pchlb_service *service,
						     const struct pchlb_next_hop *hop,
						     const struct pchlb_target *target)
{
	if (!pkt || !service || !hop || !target)
		return PCHLB_INTERNAL;
	return check_next_hop(ctx, pkt, service, hop, target);
}

/* Finds what would make rewrite() fail, while the packet can still be traced or punted. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(rehearse_step)(hook_ctx *ctx, const struct packet *pkt,
						     const struct pchlb_service *service,
						     const struct pchlb_next_hop *hop, bool v4)
{
	struct ip_fields outer = { .v4 = v4 };
	__u32 headers, growth;

	if (!pkt || !service || !hop)
		return PCHLB_INTERNAL;
	if (service->tunnel != PCHLB_TUNNEL_NONE && !tunnel_source(service, hop, 0, &outer))
		return PCHLB_NO_SOURCE;
	headers = hook_link_len(hop->vlan) + tunnel_len(pkt, service, service->tunnel, v4);
	if (headers <= pkt->l3)
		return PCHLB_OK;
	growth = hook_reserve(ctx, headers - pkt->l3);
	hook_release(ctx, growth);
	return growth || HOOK_IS_TC ? PCHLB_OK : PCHLB_ASSISTED;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(rewrite_step)(hook_ctx *ctx, const struct packet *pkt,
						    const struct pchlb_service *service,
						    const struct pchlb_next_hop *hop, __be32 v4)
{
	return pkt && service && hop ? rewrite(ctx, pkt, service, hop, v4) : PCHLB_INTERNAL;
}

/* Sets *verdict, or returns why the packet cannot be sent. */
static __always_inline enum pchlb_reason forward(hook_ctx *ctx, struct workspace *work,
						 const struct pchlb_service *service, int *verdict)
{
	struct pchlb_target *target = target_at(work->pkt.choice.backend);
	const struct pchlb_next_hop *hop = &work->hop;
	struct packet *pkt = &work->pkt;
	enum pchlb_reason route, reason;

	if (!target)
		return PCHLB_INTERNAL;
	route = find_next_hop(ctx, pkt, service, target, &work->hop);
	if (route != PCHLB_OK && route != PCHLB_UNRESOLVED && route != PCHLB_ASSISTED &&
	    route != VIA_NEIGHBOUR)
		return route;
	reason = HOOKED(next_hop_step)(ctx, pkt, service, hop, target) ?:
			 HOOKED(rehearse_step)(ctx, pkt, service, hop, target->v4);
	if (reason)
		return reason;
	if (!HOOK_IS_TC && (route != PCHLB_OK || hop->flags & PCHLB_NEXT_HOP_PUNT))
		return PCHLB_ASSISTED;
	track_step(pkt, service);
	if (HOOK_IS_TC && route == PCHLB_ASSISTED) {
		*verdict = solicit(ctx, pkt, hop);
		if (*verdict != HOOK_PASS)
			return PCHLB_OK;
	}

	trace(ctx, pkt, PCHLB_OK);
	if (pkt->flags & PACKET_NAT && !translate(ctx, pkt))
		return PCHLB_NO_ROOM;
	reason = HOOKED(rewrite_step)(ctx, pkt, service, hop, target->v4);
	if (route == PCHLB_OK ? add_tag(ctx, hop, reason) : reason)
		return PCHLB_NO_ROOM;
	HOOKED(count_step)(ctx, pkt);
	hook_forget_check(ctx);
	if (route == PCHLB_UNRESOLVED)
		count(PCHLB_UNRESOLVED);
	*verdict = HOOK_IS_TC && route != PCHLB_OK ? HOOKED(send_via_neighbour)(ctx, hop) :
						     hook_send(ctx, hop->ifindex);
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
	if (!egress && reason != NOT_OURS)
		reason = check_destination(ctx, pkt) ?: reason;
	/* For a reply through NAT this is the arena's empty line, which asks for no tunnel. */
	service = service_at(pkt->service);
	if (!service)
		return HOOK_PASS;
	if (!reason && egress)
		HOOKED(steer_nat_check)(ctx, pkt, service);
	if (!reason && !pkt->choice.backend && !(pkt->flags & PACKET_NAT)) {
		hash_step(pkt, service);
		reason = settle_step(pkt, service);
		if (reason == NEEDS_HOPS)
			reason = list_hops(pkt, service);
	}
	if (!reason && service->translation && !(pkt->flags & PACKET_NAT))
		reason = nat_open(ctx, pkt, service, &work->hop.source);
	if (!reason)
		reason = forward(ctx, work, service, &verdict);
	return reason ? conclude(ctx, pkt, &work->hop, reason) : verdict;
}

static __always_inline int slow_path_at_ingress(hook_ctx *ctx)
{
	struct workspace *work = array_at(&pchlb_workspace, 0);

	/* Some drivers leave even the headers of a jumbo frame in a later buffer. */
	if (!hook_shows(ctx, ETH_HLEN + MAX_HEADER_BYTES))
		return punt();
	return work ? slow_path(ctx, work, false) : HOOK_PASS;
}

#endif
