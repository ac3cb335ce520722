/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The fast path, for the usual packet: plain TCP or UDP, to a backend whose route is cached. It
 * drops nothing and answers nothing. At any doubt it leaves the packet as it was to the slow path.
 *
 * It is inlined, for two reasons. The packet's fields stay in registers, since no function gets
 * their address. And a return is slow on CPUs that guard it against speculation.
 *
 * Its time follows the number of instructions that must wait for the hash. While those fill the
 * CPU's queues, the return at the end cannot begin. So whatever can be done before the hash is done
 * before it.
 */
#ifndef PCHLB_BPF_FAST_PATH_H
#define PCHLB_BPF_FAST_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/forward/trace.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/host_flow.h"
#include "balancer/lookup/service.h"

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

/* @reason is what rewriting returned. The frame is no longer as it came, so it cannot pass. */
static __always_inline int transmit(hook_ctx *ctx, const struct packet *pkt,
				    const struct pchlb_service *service,
				    const struct pchlb_next_hop *hop, enum pchlb_reason reason)
{
	reason = add_tag(ctx, hop, reason);
	if (unlikely(reason)) {
		count_inline(reason == PCHLB_ASSISTED ? PCHLB_NO_ROOM : reason);
		return HOOK_DROP;
	}
	count_forwarded(ctx, pkt, service, chunk_of(service, pkt->choice.backend));
	return hook_send(ctx, hop->ifindex);
}

/*
 * The two functions below are calls after all. Inlined, they would take registers from the usual
 * packet, and triple the verifier's work. Each parses the packet again, which costs less than
 * passing it.
 */
PCHLB_GLOBAL int HOOKED(fast_track)(hook_ctx *ctx, const struct pchlb_service *service,
				    __u32 backend, enum flow_status status, __u32 l3)
{
	struct packet pkt = { .choice.backend = backend, .flow_status = status };

	if (service && (parse_plain(ctx, &pkt, l3, true) || parse_plain(ctx, &pkt, l3, false)))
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

	if (unlikely(!parse_plain(ctx, &pkt, ETH_HLEN, v4)))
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
	return transmit(ctx, &pkt, service, hop,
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

static __always_inline void record_new_flow(hook_ctx *ctx, const struct packet *pkt,
					    const struct pchlb_service *service,
					    const struct flow_id *flow)
{
	if (packet_opens(pkt)) {
		record_handshake(pkt, flow, pkt->flow_status);
		return;
	}
	HOOKED(fast_track)(ctx, service, pkt->choice.backend, pkt->flow_status, pkt->l3);
}

/* Takes back the room that fast_forward() made. */
static __always_inline int give_up(hook_ctx *ctx, const struct packet *pkt)
{
	hook_release(ctx, pkt->l3 - ETH_HLEN);
	return VERDICT_SLOW_PATH;
}

/* For dsr and the tunnels. A service that tracks flows gets its own copy. */
static __always_inline int fast_forward(hook_ctx *ctx, struct packet *pkt,
					const struct pchlb_service *service, const bool tracked)
{
	const struct pchlb_next_hop *hop = NULL;
	const struct pchlb_target *target;
	enum pchlb_reason reason;
	struct flow_id flow;
	__u32 room;

	if (tracked)
		flow = begin_lookup(pkt, service);
	/*
	 * Making room takes a helper call, whose return is slow. Here that overlaps with the loads
	 * that are on their way, and the program's own return with the hash. It saves a sixth of
	 * the time.
	 */
	room = hook_reserve(ctx, service->usual_tunnel_len);
	pkt->l3 += room;
	pkt->l4 += room;
	choose_by_hash(pkt, service);
	if (likely(!settle_choice(pkt, service, tracked ? &flow : NULL)) &&
	    likely(target = target_at(pkt->choice.backend)))
		hop = usable_next_hop(ctx, pkt, service, target->route, target);
	if (unlikely(!hop))
		return give_up(ctx, pkt);
	if (tracked && unlikely(pkt->flow_status != FLOW_KNOWN))
		record_new_flow(ctx, pkt, service, &flow);
	reason = rewrite(ctx, pkt, service, hop, target->v4);
	return unlikely(reason == PCHLB_ASSISTED) ? give_up(ctx, pkt) :
						    transmit(ctx, pkt, service, hop, reason);
}

/* Each address family gets its own copy, in which the family is a constant. */
static __always_inline int fast_path_of_family(hook_ctx *ctx, const bool v4)
{
	const struct pchlb_service *service;
	struct packet pkt = {};
	const void *ip = parse_plain(ctx, &pkt, ETH_HLEN, v4);
	__u64 mac;

	if (unlikely(!ip))
		return VERDICT_SLOW_PATH;
	mac = destination_in(ip - ETH_HLEN);
	if (unlikely(ttl_runs_out(ip, v4)) || unlikely(check_ip_header(ctx, &pkt, ip)) ||
	    unlikely(!whole_arena()))
		return VERDICT_SLOW_PATH;
	service = find_service(&pkt);
	if (unlikely(!service) && !state.nat_size)
		return HOOK_PASS;
	if (!hook_is_for_host(ctx) && unlikely(!was_own_mac(ctx, mac)))
		return VERDICT_SLOW_PATH;
	if (unlikely(!service) || unlikely(!service->proto) || unlikely(service->translation))
		return HOOKED(fast_translate)(ctx, service ? service->line : 0, v4);
	if (may_be_host_flow(&pkt, service) || is_traced(&pkt, service, NULL))
		return VERDICT_SLOW_PATH;
	return is_tracked(&pkt, service) ? fast_forward(ctx, &pkt, service, true) :
					   fast_forward(ctx, &pkt, service, false);
}

/* Returns the verdict, or VERDICT_SLOW_PATH. The frame has @type after its MAC addresses. */
static __always_inline int fast_path(hook_ctx *ctx, __be16 type)
{
	if (likely(type == bpf_htons(ETH_P_IP)))
		return fast_path_of_family(ctx, true);
	if (type == bpf_htons(ETH_P_IPV6))
		return fast_path_of_family(ctx, false);
	return VERDICT_SLOW_PATH;
}

#endif
