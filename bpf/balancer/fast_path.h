/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The fast path, for the usual packet: plain TCP or UDP, to a backend whose route is cached. It
 * finds the service, accepts the packet, chooses a backend, rewrites the packet and sends it. It
 * answers nothing. At any doubt it leaves the packet as it was to the slow path.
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

/* No hook has these verdicts. */
#define VERDICT_SLOW_PATH (-2)
/* A copy for plain services leaves a packet of a watched slot to the general one. */
#define VERDICT_WATCHED (-3)

/*
 * Each address family has these copies of the path, so that an option costs only the services that
 * use it. A service is plain if it has one port and none of the rarer options.
 */
enum copy {
	/* For a packet of a plain service that goes by the hash. */
	PLAIN_DSR = PCHLB_TUNNEL_NONE,
	PLAIN_IPIP = PCHLB_TUNNEL_IPIP,
	PLAIN_GUE = PCHLB_TUNNEL_GUE,
	ANY_SERVICE,
};

/*
 * Whether the packet is known to be from a client, and from one that is allowed. Only the slow path
 * keeps the counts of connections.
 */
PCHLB_GLOBAL bool HOOKED(fast_admit)(hook_ctx *ctx, const struct pchlb_service *service,
				     __u64 src_0, __u64 src_1)
{
	return service && !service->by_load &&
	       (!service->serves_here || HOOKED(known_sender)(ctx, service) == SENDER_CLIENT) &&
	       is_allowed(&(union pchlb_addr){ .halves = { src_0, src_1 } }, service);
}

/*
 * Reads the packet, and makes the checks of a router and of the service. With persistence, it also
 * gives the packet its client's backend.
 */
static __always_inline bool accept_packet(hook_ctx *ctx, struct packet *pkt, const void *ip,
					  const bool v4, const struct pchlb_service *service)
{
	read_flow(ctx, pkt, ip, v4);
	if (!read_rest(ctx, pkt, ip) || unlikely(ttl_runs_out(ip, v4)) ||
	    (!hook_is_for_host(ctx) &&
	     unlikely(!was_own_mac(ctx, destination_in(ip - ETH_HLEN)))) ||
	    unlikely(check_ip_header(ctx, pkt, ip)))
		return false;
	if (unlikely(option_of(pkt, service, has_allow) || option_of(pkt, service, serves_here) ||
		     option_of(pkt, service, by_load)) &&
	    !HOOKED(fast_admit)(ctx, service, pkt->src.halves[0], pkt->src.halves[1]))
		return false;
	if (likely(!option_of(pkt, service, persistent)))
		return true;
	pkt->choice.backend = backend_of_client(pkt, service);
	return pkt->choice.backend;
}

/* What is left to do for a packet, if its service tracks flows. */
enum tracking {
	NOT_TRACKED,
	TRACKED_LATER,
	TRACKED_AT_ONCE,
	WATCHED,
};

/* follow_changes() for the fast path. Unless it can do that, it leaves the packet no backend. */
static __always_inline enum tracking fast_follow(hook_ctx *ctx, struct packet *pkt,
						 const struct pchlb_service *service, __u32 slot)
{
	__u32 backend = 0;
	struct packet *copy;
	bool is_dealt_with;

	if (likely(!(pkt->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST))))
		backend = follow_usual(service, flow_id_of(pkt, service).tag, pkt->choice.backend,
				       slot);
	if (likely(backend)) {
		keep_on(pkt, backend, PCHLB_KEPT_BY_ENTRY);
		return NOT_TRACKED;
	}
	copy = copy_packet(ctx, pkt);
	pkt->choice.backend = 0;
	if (!copy)
		return NOT_TRACKED;
	is_dealt_with = follow_changes(copy, service, slot, 0);
	pkt->choice = copy->choice;
	return is_dealt_with ? NOT_TRACKED : TRACKED_AT_ONCE;
}

/* Returns whether the packet has a backend now. */
static __always_inline bool fast_choose(hook_ctx *ctx, struct packet *pkt,
					const struct pchlb_service *service,
					enum tracking *tracking)
{
	__u64 key = flow_key(pkt, service);
	int slot;

	opaque(key); /* or clang keeps the parts that it was made of on the stack */
	pkt->entropy = entropy_of(key);
	*tracking = NOT_TRACKED;
	if (unlikely(option_of(pkt, service, quic))) {
		pkt->choice.backend = fast_server_id(ctx, pkt, service);
		if (pkt->choice.backend == ASK_THE_FLOW)
			pkt->choice.backend =
				renew_quic_flow(service, flow_id_of(pkt, service).tag);
		return pkt->choice.backend;
	}
	if (unlikely(option_of(pkt, service, persistent)))
		choose_for_client(pkt, pkt->choice.backend);
	else
		choose_by_key(pkt, service, key);
	slot = watched_slot(pkt, service, key);
	if (pkt->plain && unlikely(slot != NOT_WATCHED)) {
		*tracking = WATCHED;
		return false;
	}
	*tracking =
		likely(slot == NOT_WATCHED) ? TRACKED_LATER : fast_follow(ctx, pkt, service, slot);
	return likely(!needs_hops(pkt, service)) && likely(pkt->choice.backend) &&
	       likely(pkt->choice.probes <= PCHLB_PROBES);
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

/* For dsr and the tunnels. */
static __always_inline int fast_forward(hook_ctx *ctx, struct packet *pkt,
					const struct pchlb_service *service, const enum copy copy)
{
	const bool plain = copy != ANY_SERVICE;
	struct pchlb_chunk *chunk = plain ? only_chunk_of(service) : NULL;
	const struct pchlb_next_hop *hop;
	const struct pchlb_target *target;
	enum pchlb_reason reason;
	enum tracking tracking;

	if (!fast_choose(ctx, pkt, service, &tracking))
		return tracking == WATCHED ? VERDICT_WATCHED : VERDICT_SLOW_PATH;
	target = target_at(pkt->choice.backend);
	hop = likely(target) ? usable_next_hop(ctx, pkt, service, target->route, target) : NULL;
	if (unlikely(!hop))
		return VERDICT_SLOW_PATH;
	if (tracking != NOT_TRACKED && tracks(service) &&
	    (unlikely(log_packet(pkt, service, plain)) || tracking == TRACKED_AT_ONCE))
		store_log();
	reason = rewrite(ctx, pkt, service, hop, target->v4,
			 plain ? (enum pchlb_tunnel)copy : service->tunnel);
	if (unlikely(reason == PCHLB_ASSISTED))
		return VERDICT_SLOW_PATH;
	return transmit(ctx, pkt, service, hop, chunk, reason);
}

/* For the NAT modes: a packet of either direction that has a translation, and a hint to it. */
static __always_inline int fast_translate(hook_ctx *ctx, const bool v4,
					  const struct pchlb_service *service)
{
	const struct pchlb_target no_tunnel = {};
	const struct pchlb_next_hop *hop;
	struct packet pkt = {};
	struct pchlb_nat *nat;
	__u64 digest;
	bool reply;
	int link;

	if (unlikely(!parse_plain(ctx, &pkt, v4)))
		return VERDICT_SLOW_PATH;
	digest = digest_of(&pkt);
	barrier_var(digest);
	link = find_hint(&pkt);
	nat = follow_link(&pkt, link);
	reply = link & 1;
	if (unlikely(reply && service->proto))
		return VERDICT_SLOW_PATH;
	/* The first answer to a SYN may be a refusal. */
	if (unlikely(!nat) ||
	    unlikely(reply &&
		     (nat->client_kind || !(nat->seen[PCHLB_FROM_BACKEND] & PCHLB_SEEN_PACKET))) ||
	    unlikely(!hook_translates(&pkt)) ||
	    unlikely(!use_translation(&pkt, service, nat, link)) || is_traced(&pkt, service, nat))
		return VERDICT_SLOW_PATH;
	hop = usable_next_hop(ctx, &pkt, service, *route_of(nat, reply), &no_tunnel);
	if (unlikely(!hop))
		return VERDICT_SLOW_PATH;
	return transmit(ctx, &pkt, service, hop, NULL,
			likely(translate_flow(ctx, &pkt, nat, reply, digest)) ?
				rewrite_link(ctx, &pkt, hop) :
				PCHLB_NO_ROOM);
}

/* NAT is a call, so that it takes no registers from the other modes. */
PCHLB_GLOBAL int HOOKED(fast_nat4)(hook_ctx *ctx, const struct pchlb_service *service)
{
	return service ? fast_translate(ctx, true, service) : VERDICT_SLOW_PATH;
}

PCHLB_GLOBAL int HOOKED(fast_nat6)(hook_ctx *ctx, const struct pchlb_service *service)
{
	return service ? fast_translate(ctx, false, service) : VERDICT_SLOW_PATH;
}

static __always_inline int fast_serve(hook_ctx *ctx, const void *ip, const bool v4,
				      const struct pchlb_service *service, const enum copy copy)
{
	struct packet pkt = { .plain = copy != ANY_SERVICE };

	barrier(); /* to read the headers again costs less than to keep them since the search */
	if (!accept_packet(ctx, &pkt, ip, v4, service))
		return VERDICT_SLOW_PATH;
	if (!pkt.plain && (unlikely(!service->proto) || unlikely(service->translation)))
		return v4 ? HOOKED(fast_nat4)(ctx, service) : HOOKED(fast_nat6)(ctx, service);
	if ((!pkt.plain && may_be_host_flow(&pkt, service)) || is_traced(&pkt, service, NULL))
		return VERDICT_SLOW_PATH;
	if (copy == ANY_SERVICE) /* the others are too short for it to be worth its cost */
		forget_protocol(&pkt);
	return fast_forward(ctx, &pkt, service, copy);
}

static __always_inline int take_plain_copy(hook_ctx *ctx, const void *ip, const bool v4,
					   const struct pchlb_service *service)
{
	switch ((enum pchlb_tunnel)service->tunnel) {
	case PCHLB_TUNNEL_NONE:
		return fast_serve(ctx, ip, v4, service, PLAIN_DSR);
	case PCHLB_TUNNEL_IPIP:
		return fast_serve(ctx, ip, v4, service, PLAIN_IPIP);
	case PCHLB_TUNNEL_GUE:
		return fast_serve(ctx, ip, v4, service, PLAIN_GUE);
	}
	return VERDICT_SLOW_PATH;
}

/* At tc the copies for plain services would save little beside the kernel's own work. */
static __always_inline int take_copy(hook_ctx *ctx, const void *ip, const bool v4,
				     const struct pchlb_service *service)
{
	if (!HOOK_IS_TC && likely(service->plain) && likely(service->settled_at <= ticks())) {
		int verdict = take_plain_copy(ctx, ip, v4, service);

		if (likely(verdict != VERDICT_WATCHED))
			return verdict;
		/* The verifier cannot tell that the frame is still as it came. */
		ip = untagged_header(ctx, v4);
		if (!ip)
			return VERDICT_SLOW_PATH;
	}
	return fast_serve(ctx, ip, v4, service, ANY_SERVICE);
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
	return take_copy(ctx, ip, v4, service);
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
