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
#include "balancer/forward/local.h"
#include "balancer/forward/neighbour.h"
#include "balancer/forward/path_mtu.h"
#include "balancer/forward/way.h"
#include "balancer/lookup/allow.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/by_load.h"
#include "balancer/lookup/host_flow.h"
#include "balancer/lookup/nat_open.h"
#include "balancer/lookup/peer.h"
#include "balancer/lookup/quic.h"
#include "balancer/lookup/service.h"
#include "balancer/lookup/unusual.h"
#include "balancer/reply/conclude.h"
#include "balancer/reply/ending.h"
#include "balancer/reply/retry.h"
#include "balancer/workspace.h"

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
	if (is_icmp(pkt) && HOOKED(parse_mtu_report)(ctx, pkt, &work->report) &&
	    find_vip(&work->report.vip))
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
	if (!(pkt->flags & PACKET_REPLY))
		return PCHLB_OK;
	if (nat->client_kind == PCHLB_CLIENT_DIRECT)
		return keeps_port(pkt->nat) ? NOT_OURS : FOR_THIS_HOST;
	if (pkt->tcp_flags & TCP_SYN)
		note_acceptance(pkt);
	/* A loopback backend may answer as the service. Sent on, its reply would come here again.
	 */
	if (pchlb_addr_equal(&pkt->src, &tuple_of(nat, false)->dst) &&
	    reversed(pkt->ports).both == tuple_of(nat, false)->ports.both)
		return NOT_OURS;
	return nat->client_kind ? FOR_THIS_HOST : PCHLB_OK;
}

/* For a packet that a NAT service takes, or that no service does. */
static __always_inline enum pchlb_reason find_translation(struct packet *pkt, bool is_for_vip)
{
	int link = state.nat_size ? find_link(pkt) : -1;
	enum pchlb_reason reason = link < 0 ? PCHLB_OK : translation_step(pkt, link);

	if (!(pkt->flags & PACKET_NAT) && !pkt->service)
		return is_for_vip ? PCHLB_NO_SERVICE : NOT_OURS;
	/* With no hint, the replies of a connection that is counted take this path too. */
	if (pkt->flags & PACKET_NAT && !is_counted(pkt->choice.backend))
		add_hint(pkt, link);
	return hook_translates(pkt) ? reason : PCHLB_ASSISTED;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(validate_step)(hook_ctx *ctx, const struct packet *pkt)
{
	const struct iphdr *ip = pkt ? hook_header(ctx, pkt->l3, sizeof(*ip)) : NULL;
	bool runs_out = ip && ttl_runs_out(ip, pkt->v4) && !hook_is_local(ctx);

	if (!pkt)
		return PCHLB_INTERNAL;
	return check_ip_header(ctx, pkt, ip) ?: runs_out ? PCHLB_TTL_EXPIRED : PCHLB_OK;
}

/*
 * For a packet from the network. A peer has applied "allow" already. The source of an ICMP error is
 * by now the client of the flow that it is about.
 */
static __always_inline enum pchlb_reason admit(hook_ctx *ctx, struct workspace *work,
					       const struct pchlb_service *service)
{
	if (is_from_peer(ctx, service, &work->fib))
		return PCHLB_FROM_PEER;
	return is_allowed(&work->pkt.src, service) ? PCHLB_OK : PCHLB_NOT_ALLOWED;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(parse_again)(hook_ctx *ctx, struct packet *pkt)
{
	if (pkt)
		*pkt = (struct packet){ .retry = pkt->retry, .choice = pkt->choice };
	return HOOKED(parse_step)(ctx, pkt) ? PCHLB_INTERNAL : PCHLB_OK;
}

/* Returns PCHLB_OK for the packet as it came, or as the SYN that it has become. */
static __always_inline enum pchlb_reason retry_if_rebuffed(hook_ctx *ctx, struct packet *pkt)
{
	int link = state.nat_size && may_be_rebuff(pkt) ? find_link(pkt) : -1;
	enum pchlb_reason reason;

	if (link < 0 || HOOKED(validate_step)(ctx, pkt))
		return PCHLB_OK;
	reason = HOOKED(retry_step)(ctx, pkt, link);
	return HOOK_IS_TC && reason == RETRY ? HOOKED(parse_again)(ctx, pkt) : reason;
}

/* Sets pkt->service, and the translation if the packet has one. */
static __always_inline enum pchlb_reason classify(hook_ctx *ctx, struct workspace *work,
						  const bool egress)
{
	struct packet *pkt = &work->pkt;
	const struct pchlb_service *service = service_at(search_service(pkt));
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
	if (!egress && pkt->service && !pkt->retry.is_retry)
		reason = admit(ctx, work, service) ?: reason;
	return reason ? reason : HOOKED(validate_step)(ctx, pkt);
}

/* @client_backend is what persistence has for the client, or 0. */
PCHLB_GLOBAL int hash_step(struct packet *pkt, const struct pchlb_service *service,
			   __u32 client_backend)
{
	__u64 key;

	if (!pkt || !service)
		return NOT_WATCHED;
	key = flow_key(pkt, service);
	pkt->entropy = entropy_of(key);
	if (client_backend)
		choose_for_client(pkt, client_backend);
	else
		choose_by_key(pkt, service, client_key(pkt, service));
	return watched_slot(pkt, service, key);
}

static __always_inline void track_for_drain(struct packet *pkt, const struct pchlb_service *service)
{
	__u32 sent_to = pkt->choice.backend;

	pkt->choice.backend = guess_for_drain(pkt, service);
	if (pkt->choice.backend)
		track_at_once(pkt, service);
	pkt->choice.backend = sent_to;
}

/* For a packet that has neither a translation nor a backend yet. */
static __always_inline enum pchlb_reason choose_backend(struct workspace *work,
							const struct pchlb_service *service,
							__u32 client_backend, const bool egress)
{
	struct packet *pkt = &work->pkt;
	int slot = hash_step(pkt, service, client_backend);
	__u32 hashed =
		service->by_load && is_new_flow(pkt, service) ? place_by_load(pkt, service) : 0;
	enum pchlb_reason reason;

	/* Only the NAT modes choose for the host's own packets, and they need none of the rest. */
	if (egress)
		return pkt->choice.backend ? PCHLB_OK : PCHLB_NO_BACKEND;
	if (needs_hops(pkt, service)) {
		reason = list_hops(pkt, service);
		if (!reason)
			track_for_drain(pkt, service);
		return reason;
	}
	if (carries_quic(pkt, service) && is_tracked(pkt, service))
		follow_learnt_id(pkt, service, &work->quic);
	if (slot == NOT_WATCHED || !follow_changes(pkt, service, slot, hashed))
		pkt->to_track = is_tracked(pkt, service) && !only_follows(pkt);
	else if (service->quic && tracks(service) && pkt->choice.probes)
		/* As in the fast path, which does not ask the hash for such a flow. */
		pkt->choice = (struct pchlb_choice){ pkt->choice.backend, PCHLB_KEPT_BY_ENTRY };
	return pkt->choice.backend ? PCHLB_OK : PCHLB_NO_BACKEND;
}

static __always_inline enum pchlb_reason find_backend(hook_ctx *ctx, struct workspace *work,
						      const struct pchlb_service *service,
						      const bool egress)
{
	struct packet *pkt = &work->pkt;
	bool persistent = service->persistent && !hook_checked_backend(ctx);
	__u32 client_backend = persistent ? backend_of_client(pkt, service) : 0;
	enum pchlb_reason reason = PCHLB_OK;

	if (!egress && carries_quic(pkt, service)) {
		HOOKED(parse_quic)(ctx, pkt, &work->quic.id);
		follow_server_id(pkt, service, &work->quic.id, flow_decides(pkt, service));
	} else if (!egress && service->quic && pkt->flags & PACKET_LATER_FRAGMENT) {
		follow_first_fragment(pkt, service);
	}
	if (!pkt->choice.backend && !(pkt->flags & PACKET_NAT))
		reason = choose_backend(work, service, client_backend, egress);
	else if (HOOK_IS_TC && pkt->retry.is_retry && !(pkt->flags & PACKET_NAT))
		retry_by_load(pkt, service);
	if (!egress && carries_quic(pkt, service))
		finish_quic(pkt, &work->quic.id);
	if (!reason && persistent && !client_backend)
		record_client(pkt, service);
	return reason;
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
	__u32 headers;

	if (!pkt || !service || !hop)
		return PCHLB_INTERNAL;
	if (service->tunnel != PCHLB_TUNNEL_NONE && !tunnel_source(pkt, service, hop, &outer))
		return PCHLB_NO_SOURCE;
	headers = hook_link_len(hop->vlan) + pchlb_tunnel_len(service->tunnel, v4) +
		  private_len(pkt, service, service->tunnel, v4);
	return headers <= pkt->l3 || hook_has_headroom(ctx, headers - pkt->l3) ? PCHLB_OK :
										 PCHLB_ASSISTED;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(rewrite_step)(hook_ctx *ctx, const struct packet *pkt,
						    const struct pchlb_service *service,
						    const struct pchlb_next_hop *hop, __be32 v4)
{
	return pkt && service && hop ? rewrite(ctx, pkt, service, hop, v4, service->tunnel) :
				       PCHLB_INTERNAL;
}

static __always_inline void remember_flow(const struct packet *pkt,
					  const struct pchlb_service *service, const bool egress)
{
	if (!egress && pkt->to_track)
		track_at_once(pkt, service);
}

/* At tc, in place of forward(), for a backend that is this host. */
static __always_inline enum pchlb_reason serve_here(hook_ctx *ctx, struct workspace *work,
						    const struct pchlb_service *service,
						    const struct pchlb_target *target, int *verdict,
						    const bool egress)
{
	struct packet *pkt = &work->pkt;
	enum pchlb_reason reason;

	if (goes_through_agent(ctx, service)) {
		if (!HOOKED(way_to_agent)(ctx, pkt->choice.backend, &work->hop))
			return PCHLB_INTERNAL;
		reason = HOOKED(next_hop_step)(ctx, pkt, service, &work->hop, target);
		if (reason)
			return reason;
		trace(ctx, pkt, PCHLB_OK);
		if (add_tag(ctx, &work->hop,
			    HOOKED(rewrite_step)(ctx, pkt, service, &work->hop, target->v4)))
			return PCHLB_NO_ROOM;
		*verdict = send_to_agent(ctx);
	} else {
		trace(ctx, pkt, PCHLB_OK);
		if (pkt->flags & PACKET_NAT && !translate(ctx, pkt))
			return PCHLB_NO_ROOM;
		*verdict = send_to_host(ctx, pkt);
	}
	remember_flow(pkt, service, egress);
	HOOKED(count_step)(ctx, pkt);
	hook_forget_check(ctx);
	return PCHLB_OK;
}

/* Sets *verdict, or returns why the packet cannot be sent. */
static __always_inline enum pchlb_reason forward(hook_ctx *ctx, struct workspace *work,
						 const struct pchlb_service *service, int *verdict,
						 const bool egress)
{
	struct pchlb_target *target = target_at(work->pkt.choice.backend);
	const struct pchlb_next_hop *hop = &work->hop;
	struct packet *pkt = &work->pkt;
	enum pchlb_reason route, reason;

	if (!target)
		return PCHLB_INTERNAL;
	/* The punt handler would take a packet that XDP passes for one still to be balanced. */
	if (!(pkt->flags & PACKET_REPLY) && backend_is_this_host(pkt->choice.backend))
		return HOOK_IS_TC ? serve_here(ctx, work, service, target, verdict, egress) :
				    PCHLB_ASSISTED;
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
	/* The flow is noted only afterwards. Otherwise the packet's copy would find it known. */
	if (HOOK_IS_TC && route == PCHLB_ASSISTED) {
		*verdict = solicit(ctx, pkt, hop);
		if (*verdict != HOOK_PASS)
			return PCHLB_OK;
	}

	remember_flow(pkt, service, egress);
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

/* For a client's packet to a NAT service, once it has a backend. */
static __always_inline enum pchlb_reason give_translation(hook_ctx *ctx, struct workspace *work,
							  const struct pchlb_service *service)
{
	struct packet *pkt = &work->pkt;
	enum pchlb_reason reason = PCHLB_OK;

	if (!(pkt->flags & PACKET_NAT))
		reason = nat_open(ctx, pkt, service, &work->hop.source);
	if (!HOOK_IS_TC || reason || !packet_opens(pkt))
		return reason;
	reason = HOOKED(avoid_closed_port)(ctx, pkt, service);
	return reason == RETRY ? nat_open(ctx, pkt, service, &work->hop.source) : reason;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(explain_no_backend)(hook_ctx *ctx, struct packet *pkt,
							  const struct pchlb_service *service)
{
	if (pkt && pkt->to_end)
		return HOOKED(end_connection)(ctx, pkt, service);
	return pkt && pkt->is_placed ? PCHLB_FULL : PCHLB_NO_BACKEND;
}

PCHLB_GLOBAL __u64 entries_to_count(const struct packet *pkt, const struct pchlb_service *service)
{
	if (!pkt || !service || !service->by_load || pkt->flags & PACKET_NAT)
		return NO_ENTRIES;
	return find_entries(pkt, service);
}

/* A reply has no service, so its backend must tell. */
PCHLB_GLOBAL enum pchlb_reason
HOOKED(tally_step)(const struct packet *pkt, const struct pchlb_service *service, __u64 entries)
{
	if (!pkt || !service || only_follows(pkt) ||
	    !(pkt->flags & PACKET_REPLY ? is_counted(pkt->choice.backend) : service->by_load))
		return PCHLB_OK;
	return HOOKED(count_connection)(pkt, entries);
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
		reason = retry_if_rebuffed(ctx, pkt);
	if (!reason)
		reason = classify(ctx, work, egress);
	if (!egress && reason != NOT_OURS)
		reason = check_destination(ctx, pkt) ?: reason;
	/* For a reply through NAT this is the arena's empty line, which asks for no tunnel. */
	service = service_at(pkt->service);
	if (!service)
		return HOOK_PASS;
	if (!reason && egress)
		HOOKED(steer_nat_check)(ctx, pkt, service);
	if (!reason)
		reason = find_backend(ctx, work, service, egress);
	if (reason == PCHLB_NO_BACKEND)
		reason = HOOKED(explain_no_backend)(ctx, pkt, service);
	if (!reason && service->translation)
		reason = give_translation(ctx, work, service);
	if (!reason || reason == FOR_THIS_HOST)
		reason =
			HOOKED(tally_step)(pkt, service, egress ? NO_ENTRIES : entries_to_count(pkt, service)) ?:
				reason;
	if (!reason)
		reason = forward(ctx, work, service, &verdict, egress);
	return reason ? conclude(ctx, pkt, &work->hop, reason) : verdict;
}

static __always_inline int slow_path_at_ingress(hook_ctx *ctx)
{
	struct workspace *work = array_at(&pchlb_workspace, 0);

	if (serve_log_request(ctx))
		return HOOK_DROP;
	/* Some drivers leave even the headers of a jumbo frame in a later buffer. */
	if (!hook_shows(ctx, ETH_HLEN + MAX_HEADER_BYTES))
		return punt();
	return work ? slow_path(ctx, work, false) : HOOK_PASS;
}

#endif
