/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The ways for a packet to end, other than at a backend. */
#ifndef PCHLB_BPF_REPLY_CONCLUDE_H
#define PCHLB_BPF_REPLY_CONCLUDE_H

#include "answer.h"
#include "balancer/core/punt.h"
#include "balancer/forward/forward.h"
#include "balancer/forward/neighbour.h"
#include "balancer/forward/split.h"
#include "balancer/forward/trace.h"
#include "balancer/forward/translate.h"
#include "balancer/lookup/quic.h"

static __always_inline int drop(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason)
{
	count(reason);
	trace(ctx, pkt, reason);
	return HOOK_DROP;
}

/* The packet has become its answer, which send_back() has aimed at the hop that it came from. */
#define ANSWER_IS_READY TC_ACT_REDIRECT

/* Drops a packet and tells its sender why. */
static __always_inline int refuse(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason)
{
	bool reset =
		(reason == PCHLB_NO_BACKEND || reason == PCHLB_ENDED || reason == PCHLB_FULL) &&
		pkt->proto == PCHLB_TCP && !(pkt->flags & PACKET_FRAGMENT);

	if (pkt->tcp_flags & TCP_RST ||
	    !HOOKED(answer_is_due)(ctx, pkt, reset ? LIMIT_RESETS : LIMIT_ERRORS))
		return drop(ctx, pkt, reason);
	if (!HOOK_IS_TC)
		return punt();
	drop(ctx, pkt, reason);
	return reset ? HOOKED(send_reset)(ctx, pkt) : HOOKED(send_error)(ctx, pkt, reason);
}

static __always_inline int too_big(hook_ctx *ctx, const struct packet *pkt)
{
	/* Generic XDP cannot tell a GSO packet, whose segments may well fit. */
	if (!HOOK_IS_TC)
		return punt();
	if (!(pkt->flags & PACKET_MAY_FRAGMENT))
		return refuse(ctx, pkt, PCHLB_TOO_BIG);
	if (!HOOKED(split)(ctx, pkt))
		return drop(ctx, pkt, PCHLB_TOO_BIG_NO_DF);
	/* The parts are on their way. At egress this may run under tcx, which knows no "stolen". */
	return hook_is_local(ctx) ? HOOK_DROP : TC_ACT_STOLEN;
}

static __always_inline int answer_ping(hook_ctx *ctx, const struct packet *pkt)
{
	if (!HOOKED(answer_is_due)(ctx, pkt, LIMIT_PINGS))
		return HOOK_DROP;
	return HOOK_IS_TC ? HOOKED(send_echo_reply)(ctx, pkt) : punt();
}

/*
 * Sends an answer by the route to its receiver. With no route, it goes back the way the packet
 * came.
 */
static __always_inline int route_answer(hook_ctx *ctx, const struct packet *pkt,
					struct pchlb_next_hop *hop, __u32 arrival)
{
	enum pchlb_reason reason;

	*hop = (struct pchlb_next_hop){ .route_ifindex = arrival };
	reason = HOOKED(look_up_route)(ctx, &pkt->src, &pkt->dst, hop, false);
	if ((reason && reason != PCHLB_UNRESOLVED) || hop->ifindex == LOOPBACK_IFINDEX ||
	    !hook_reframe(ctx, ETH_HLEN, ETH_HLEN, 0, 0))
		return ANSWER_IS_READY;
	return HOOKED(send_via_neighbour)(ctx, hop);
}

PCHLB_GLOBAL int HOOKED(count_step)(hook_ctx *ctx, const struct packet *pkt)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;

	/* The counters tell whether clients still use a backend, so they leave out checks. */
	if (!service || hook_checked_backend(ctx))
		return 0;
	count_forwarded(ctx, pkt, service, chunk_at(pkt->choice.backend / PCHLB_CHUNK_IDS));
	if (carries_quic(pkt, service) && !hook_is_local(ctx) && pkt->quic_event)
		count(pkt->quic_event);
	return 0;
}

/*
 * It arrives once more, because on a bridge conntrack may have had its turn already. That would
 * have left no fragments.
 */
static __always_inline int deliver_direct_reply(hook_ctx *ctx, const struct packet *pkt)
{
	set_note(ctx, NOTE_DIRECT_REPLY);
	return pkt->flags & PACKET_FRAGMENT ? HOOK_PASS :
					      (int)bpf_redirect(hook_ifindex(ctx), BPF_F_INGRESS);
}

/* A reply through NAT, for a client on this host. */
static __always_inline int deliver_reply(hook_ctx *ctx, const struct packet *pkt)
{
	if (pkt->choice.backend == PCHLB_DIRECT_OWNER)
		return translate(ctx, pkt) ? deliver_direct_reply(ctx, pkt) :
					     drop(ctx, pkt, PCHLB_NO_ROOM);
	trace(ctx, pkt, PCHLB_OK);
	/* Loopback would not take a frame that still has a VLAN tag. */
	if (!translate(ctx, pkt) || !hook_reframe(ctx, pkt->l3, ETH_HLEN, 0, 0))
		return drop(ctx, pkt, PCHLB_NO_ROOM);
	HOOKED(count_step)(ctx, pkt);
	return skb_deliver_locally();
}

/* What no service takes is the host's, if the VIP is its own address. */
static __always_inline bool is_left_to_host(hook_ctx *ctx, const struct packet *pkt,
					    enum pchlb_reason reason, __u32 arrival)
{
	if (pkt->service || pkt->flags & PACKET_REPLY)
		return false;
	if (hook_is_local(ctx))
		return true;
	/* In doubt, a ping is better answered here than not at all. */
	return HOOKED(host_keeps)(ctx, &pkt->dst, arrival) &&
	       (reason != PCHLB_PING_ANSWERED ||
		HOOKED(host_routes_beside)(ctx, &pkt->dst, arrival));
}

static __always_inline int act_on(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason)
{
	const struct pchlb_service_extra *extra;

	switch ((int)reason) {
	case PCHLB_ASSISTED:
		return HOOK_IS_TC ? drop(ctx, pkt, PCHLB_INTERNAL) : punt();
	case PCHLB_OTHER_HOST:
	case PCHLB_FROM_PEER:
		if (!HOOK_IS_TC)
			return punt();
		count(reason);
		return HOOK_PASS;
	case PCHLB_TTL_EXPIRED:
	case PCHLB_ENDED:
		return refuse(ctx, pkt, reason);
	case PCHLB_TOO_BIG:
		return too_big(ctx, pkt);
	case PCHLB_PING_ANSWERED:
		return answer_ping(ctx, pkt);
	case PCHLB_NO_BACKEND:
	case PCHLB_FULL:
		extra = extra_at(pkt->service);
		/* A client whose handshake was one too many takes its connection for open. */
		if ((pkt->service && extra && extra->when_empty == PCHLB_EMPTY_REJECT) ||
		    (reason == PCHLB_FULL && !pkt->is_placed))
			return refuse(ctx, pkt, reason);
		return drop(ctx, pkt, reason);
	default:
		return drop(ctx, pkt, reason);
	}
}

/* @hop is room for this function's own use. */
static __always_inline int conclude(hook_ctx *ctx, const struct packet *pkt,
				    struct pchlb_next_hop *hop, enum pchlb_reason reason)
{
	__u32 arrival;
	int verdict;

	if (reason == NOT_OURS)
		return HOOK_PASS;
	if (reason == FOR_THIS_HOST)
		return HOOK_IS_TC ? deliver_reply(ctx, pkt) : punt();
	arrival = arrival_of(ctx, pkt);
	if (is_left_to_host(ctx, pkt, reason, arrival))
		return HOOK_PASS;
	verdict = act_on(ctx, pkt, reason);
	if (HOOK_IS_TC && verdict == ANSWER_IS_READY && !hook_is_local(ctx))
		return route_answer(ctx, pkt, hop, arrival);
	return verdict;
}

#endif
