/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The fast path, for the usual packet: plain TCP or UDP, to a backend whose route is cached. It
 * drops nothing and answers nothing. At any doubt it leaves the packet as it was to the slow path.
 *
 * It is inlined, for two reasons. The packet's fields stay in registers, since no function gets
 * their address. And a return is slow on CPUs that guard it against speculation.
 */
#ifndef PCHLB_BPF_FAST_PATH_H
#define PCHLB_BPF_FAST_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/forward/trace.h"
#include "balancer/lookup/allow.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/host_flow.h"
#include "balancer/lookup/peer.h"
#include "balancer/lookup/quic.h"
#include "balancer/lookup/service.h"
#include "balancer/workspace.h"

/* No hook has this verdict. */
#define VERDICT_SLOW_PATH (-2)

static __always_inline bool is_traced(const struct packet *pkt, const struct pchlb_service *service,
				      const struct pchlb_nat *nat)
{
	return unlikely(state.trace_until) && trace_wants(pkt, service, nat, PCHLB_OK);
}

/* The next hop, if the packet can go there at once. */
static __always_inline const struct pchlb_next_hop *
usable_next_hop(hook_ctx *ctx, struct packet *pkt, const struct pchlb_service *service,
		pchlb_route route, const struct pchlb_target *target)
{
	const struct pchlb_next_hop *hop = cached_next_hop(ctx, route);

	return likely(hop) && likely(!check_next_hop(ctx, pkt, service, hop, target)) ? hop : NULL;
}

/*
 * @reason is what rewriting returned. The frame is no longer as it came, so it cannot pass. @chunk
 * is NULL unless the backend's counters have been looked up already.
 */
static __always_inline int transmit(hook_ctx *ctx, const struct packet *pkt,
				    const struct pchlb_service *service,
				    const struct pchlb_next_hop *hop, struct pchlb_chunk *chunk,
				    enum pchlb_reason reason)
{
	reason = add_tag(ctx, hop, reason);
	if (unlikely(reason)) {
		count_inline(reason == PCHLB_ASSISTED ? PCHLB_NO_ROOM : reason);
		return HOOK_DROP;
	}
	if (!chunk)
		chunk = chunk_at(chunk_of(service, pkt->choice.backend));
	count_forwarded(ctx, pkt, service, chunk);
	return hook_send(ctx, hop->ifindex);
}

/*
 * The two functions below are calls after all. Inlined, they would take registers from the usual
 * packet, and triple the verifier's work. Each parses the packet again, which costs less than
 * passing it.
 */
PCHLB_GLOBAL int HOOKED(fast_track)(hook_ctx *ctx, const struct pchlb_service *service,
				    __u32 backend, enum flow_status status)
{
	struct packet pkt = { .choice.backend = backend, .flow_status = status };

	if (service && (parse_plain(ctx, &pkt, true) || parse_plain(ctx, &pkt, false)))
		track_if_new(&pkt, service);
	return 0;
}

static __always_inline int translate_of_family(hook_ctx *ctx, const struct pchlb_service *service,
					       const bool v4)
{
	const struct pchlb_next_hop *hop;
	const struct pchlb_target no_tunnel = {};
	struct packet pkt = {};
	struct pchlb_nat *nat;
	bool reply;
	int link;

	if (unlikely(!parse_plain(ctx, &pkt, v4)))
		return VERDICT_SLOW_PATH;
	link = find_hint(&pkt);
	nat = follow_link(&pkt, link);
	reply = link & 1;
	if (unlikely(reply && service->proto))
		return VERDICT_SLOW_PATH;
	if (unlikely(!nat) || unlikely(reply && nat->local) || unlikely(!hook_translates(&pkt)) ||
	    unlikely(!use_translation(&pkt, service, nat, link)) || is_traced(&pkt, service, nat))
		return VERDICT_SLOW_PATH;
	hop = usable_next_hop(ctx, &pkt, service, *route_of(nat, reply), &no_tunnel);
	if (unlikely(!hop))
		return VERDICT_SLOW_PATH;
	return transmit(ctx, &pkt, service, hop, NULL,
			likely(translate_flow(ctx, &pkt, tuple_of(nat, !reply))) ?
				rewrite_link(ctx, &pkt, hop) :
				PCHLB_NO_ROOM);
}

/* For a packet of either direction that has a translation, and a hint that leads to it. */
PCHLB_GLOBAL int HOOKED(fast_translate)(hook_ctx *ctx, __u32 service_line, bool v4)
{
	const struct pchlb_service *service = service_at(service_line);

	if (!service)
		return VERDICT_SLOW_PATH;
	return v4 ? translate_of_family(ctx, service, true) :
		    translate_of_family(ctx, service, false);
}

/* Returns false if the flow turns out to have another backend. */
static __always_inline bool record_new_flow(hook_ctx *ctx, const struct packet *pkt,
					    const struct pchlb_service *service,
					    const struct flow_id *flow)
{
	if (packet_opens(pkt))
		return record_handshake(pkt, flow, pkt->flow_status);
	HOOKED(fast_track)(ctx, service, pkt->choice.backend, pkt->flow_status);
	return true;
}

/*
 * The packet is parsed again for follow_changes(), so that the original's fields stay in registers.
 */
static __always_inline void follow_changes_fast(hook_ctx *ctx, struct packet *pkt,
						const struct pchlb_service *service, __u64 key)
{
	int slot = watched_slot(pkt, service, key);
	struct workspace *work;

	if (likely(slot == NOT_WATCHED))
		return;
	/* For a prefix it would need the VIP, and the stack has no room to keep that so long. */
	if (!option_of(pkt, service, host_bits))
		send_for_entries(pkt, service);
	work = array_at(&pchlb_workspace, 0);
	if (!work)
		return;
	work->pkt.tcp_flags = 0;
	work->pkt.choice = pkt->choice;
	if (parse_plain(ctx, &work->pkt, pkt->v4))
		follow_changes(&work->pkt, service, slot);
	pkt->choice = work->pkt.choice;
}

/* With persistence, the packet has its client's backend already. */
static __always_inline enum pchlb_reason fast_choose(hook_ctx *ctx, struct packet *pkt,
						     const struct pchlb_service *service,
						     bool tracked, struct flow_id *flow)
{
	const bool quic = option_of(pkt, service, quic);
	__u64 key;

	if (tracked && likely(!quic))
		*flow = begin_lookup(pkt, service);
	key = flow_key(pkt, service);
	opaque(key); /* or clang keeps the parts that it was made of on the stack */
	pkt->entropy = entropy_of(key);
	if (unlikely(quic)) {
		pkt->choice.backend = fast_quic(ctx, pkt, service);
		return pkt->choice.backend ? PCHLB_OK : NOT_PLAIN;
	}
	if (unlikely(option_of(pkt, service, persistent)))
		choose_for_client(pkt, pkt->choice.backend);
	else
		choose_by_key(pkt, service, key);
	if (tracked)
		return settle_choice(pkt, service, flow);
	follow_changes_fast(ctx, pkt, service, key);
	return settle_choice(pkt, service, NULL);
}

/* Stands for whichever tunnel the service has. That is read late, which saves stack. */
#define SERVICES_TUNNEL (-1)

/* For dsr and the tunnels. */
static __always_inline int fast_forward(hook_ctx *ctx, struct packet *pkt,
					const struct pchlb_service *service, bool tracked,
					const int tunnel)
{
	/* The other copies would gain too little for what this costs the verifier. */
	struct pchlb_chunk *chunk = pkt->plain && !tracked ? only_chunk_of(service) : NULL;
	const struct pchlb_next_hop *hop = NULL;
	const struct pchlb_target *target;
	enum pchlb_reason reason;
	struct flow_id flow = {};

	reason = fast_choose(ctx, pkt, service, tracked, &flow);
	if (likely(!reason) && likely(pkt->choice.probes <= PCHLB_PROBES) &&
	    likely(target = target_at(pkt->choice.backend)))
		hop = usable_next_hop(ctx, pkt, service, target->route, target);
	if (unlikely(!hop))
		return VERDICT_SLOW_PATH;
	if (tracked && unlikely(pkt->flow_status != FLOW_KNOWN) &&
	    unlikely(!record_new_flow(ctx, pkt, service, &flow)))
		return VERDICT_SLOW_PATH;
	reason = rewrite(ctx, pkt, service, hop, target->v4,
			 tunnel == SERVICES_TUNNEL ? service->tunnel : tunnel);
	return unlikely(reason == PCHLB_ASSISTED) ? VERDICT_SLOW_PATH :
						    transmit(ctx, pkt, service, hop, chunk, reason);
}

/* Whether the packet is known to be from a client, and from one that is allowed. */
PCHLB_GLOBAL bool HOOKED(fast_admit)(hook_ctx *ctx, const struct pchlb_service *service,
				     __u64 src_0, __u64 src_1)
{
	return service &&
	       (!service->serves_here || HOOKED(known_sender)(ctx, service) == SENDER_CLIENT) &&
	       is_allowed(&(union pchlb_addr){ .halves = { src_0, src_1 } }, service);
}

/*
 * Reads the packet, and makes a router's checks. Finding the service has read some of it already,
 * but to read that again costs less than to keep it meanwhile.
 */
static __always_inline bool read_sound_packet(hook_ctx *ctx, struct packet *pkt, const void *ip,
					      const bool v4)
{
	barrier();
	read_flow(ctx, pkt, ip, v4);
	return read_rest(ctx, pkt, ip) && likely(!ttl_runs_out(ip, v4)) &&
	       (hook_is_for_host(ctx) || likely(was_own_mac(ctx, destination_in(ip - ETH_HLEN)))) &&
	       likely(!check_ip_header(ctx, pkt, ip));
}

/* Plain services get copies of their own, which test for no option. */
static __always_inline int fast_plain(hook_ctx *ctx, const void *ip, const bool v4,
				      const struct pchlb_service *service, const bool tracked,
				      const int tunnel)
{
	struct packet pkt = { .plain = true };

	if (!read_sound_packet(ctx, &pkt, ip, v4) || is_traced(&pkt, service, NULL))
		return VERDICT_SLOW_PATH;
	return fast_forward(ctx, &pkt, service, tracked, tunnel);
}

/*
 * A copy for each tunnel keeps in registers only what that tunnel's headers take. Track has
 * one copy for all, because three would gain it little and be slow to load.
 */
static __always_inline int fast_settled(hook_ctx *ctx, const void *ip, const bool v4,
					const struct pchlb_service *service)
{
	switch ((enum pchlb_tunnel)service->tunnel) {
	case PCHLB_TUNNEL_NONE:
		return fast_plain(ctx, ip, v4, service, false, PCHLB_TUNNEL_NONE);
	case PCHLB_TUNNEL_IPIP:
		return fast_plain(ctx, ip, v4, service, false, PCHLB_TUNNEL_IPIP);
	case PCHLB_TUNNEL_GUE:
		return fast_plain(ctx, ip, v4, service, false, PCHLB_TUNNEL_GUE);
	}
	return VERDICT_SLOW_PATH;
}

static __always_inline int fast_with_options(hook_ctx *ctx, const void *ip, const bool v4,
					     const struct pchlb_service *service)
{
	struct packet pkt = {};

	if (!read_sound_packet(ctx, &pkt, ip, v4))
		return VERDICT_SLOW_PATH;
	if (unlikely(service->has_allow || service->serves_here) &&
	    !HOOKED(fast_admit)(ctx, service, pkt.src.halves[0], pkt.src.halves[1]))
		return VERDICT_SLOW_PATH;
	if (unlikely(service->persistent)) {
		pkt.choice.backend = backend_of_client(&pkt, service);
		if (!pkt.choice.backend)
			return VERDICT_SLOW_PATH;
	}
	if (unlikely(!service->proto) || unlikely(service->translation))
		return HOOKED(fast_translate)(ctx, service->line, v4);
	if (may_be_host_flow(&pkt, service) || is_traced(&pkt, service, NULL))
		return VERDICT_SLOW_PATH;
	return fast_forward(ctx, &pkt, service, is_tracked(&pkt, service), SERVICES_TUNNEL);
}

/* Each address family gets its own copy, in which the family is a constant. */
static __always_inline int fast_path_of_family(hook_ctx *ctx, const void *ip, const bool v4)
{
	const struct pchlb_service *service;
	struct packet tuple = {};

	if (unlikely(is_for_no_vip(ip, v4)) && !state.nat_size)
		return HOOK_PASS;
	if (unlikely(!whole_arena()) || unlikely(v4 && !ipv4_is_plain(ip)) ||
	    unlikely(!read_flow(ctx, &tuple, ip, v4)))
		return VERDICT_SLOW_PATH;
	service = find_usual_service(&tuple);
	if (unlikely(!service)) {
		/* Reading it again frees the usual packet from keeping what this search needs. */
		barrier();
		read_flow(ctx, &tuple, ip, v4);
		/* A service that matches has shown this, so the usual packet need not test it. */
		if (!pchlb_is_transport(tuple.proto))
			return VERDICT_SLOW_PATH;
		service = is_for_no_vip(ip, v4) ? NULL : find_service(&tuple);
		/* It may be a reply through NAT. */
		if (!service && state.nat_size)
			service = no_service();
		if (!service)
			return HOOK_PASS;
	}
	/* At tc the copies would save little beside the kernel's own work, and be slow to load. */
	if (!HOOK_IS_TC && likely(service->plain)) {
		if (service->flows == PCHLB_FLOWS_TRACK)
			return fast_plain(ctx, ip, v4, service, true, SERVICES_TUNNEL);
		if (likely(is_settled(service)))
			return fast_settled(ctx, ip, v4, service);
	}
	return fast_with_options(ctx, ip, v4, service);
}

/*
 * Returns the verdict, or VERDICT_SLOW_PATH. The frame has @type after its MAC addresses. Unless
 * that is 0, @ip is what untagged_header() gives for IPv4.
 */
static __always_inline int fast_path(hook_ctx *ctx, const void *ip, __be16 type)
{
	if (likely(type == bpf_htons(ETH_P_IP)))
		return fast_path_of_family(ctx, ip, true);
	ip = type == bpf_htons(ETH_P_IPV6) ? untagged_header(ctx, false) : NULL;
	return ip ? fast_path_of_family(ctx, ip, false) : VERDICT_SLOW_PATH;
}

#endif
