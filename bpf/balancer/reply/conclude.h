/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The ways for a packet to end, other than at a backend. */
#ifndef PCHLB_BPF_REPLY_CONCLUDE_H
#define PCHLB_BPF_REPLY_CONCLUDE_H

#include "answer.h"
#include "balancer/core/punt.h"
#include "balancer/forward/forward.h"
#include "balancer/forward/split.h"
#include "balancer/forward/trace.h"
#include "balancer/forward/translate.h"

static __always_inline int drop(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason)
{
	count(reason);
	trace(ctx, pkt, reason);
	return HOOK_DROP;
}

/* Drops a packet and tells its sender: that it is too big for @mtu, or if that is 0, to give up. */
static __always_inline int refuse(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason,
				  __u32 mtu)
{
	bool reset = !mtu && pkt->proto == PCHLB_TCP && !(pkt->flags & PACKET_FRAGMENT);

	if (pkt->tcp_flags & TCP_RST ||
	    !HOOKED(answer_is_due)(ctx, pkt, reset ? LIMIT_RESETS : LIMIT_ERRORS))
		return drop(ctx, pkt, reason);
	if (!HOOK_IS_TC)
		return punt();
	drop(ctx, pkt, reason);
	return reset ? HOOKED(send_reset)(ctx, pkt) : HOOKED(send_error)(ctx, pkt, mtu);
}

static __always_inline int too_big(hook_ctx *ctx, const struct packet *pkt)
{
	/* Generic XDP cannot tell a GSO packet, whose segments may well fit. */
	if (!HOOK_IS_TC)
		return punt();
	if (!(pkt->flags & PACKET_MAY_FRAGMENT))
		return refuse(ctx, pkt, PCHLB_TOO_BIG, pkt->mtu);
	return HOOKED(split)(ctx, pkt) ? TC_ACT_STOLEN : drop(ctx, pkt, PCHLB_TOO_BIG_NO_DF);
}

static __always_inline int answer_ping(hook_ctx *ctx, const struct packet *pkt)
{
	if (!HOOKED(answer_is_due)(ctx, pkt, LIMIT_PINGS))
		return HOOK_DROP;
	return HOOK_IS_TC ? HOOKED(send_echo_reply)(ctx, pkt) : punt();
}

PCHLB_GLOBAL int HOOKED(count_step)(hook_ctx *ctx, const struct packet *pkt)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;

	if (service)
		count_forwarded(ctx, pkt, service, pkt->choice.backend / PCHLB_CHUNK_IDS);
	return 0;
}

/* A reply through NAT, for a client on this host. */
static __always_inline int deliver_reply(hook_ctx *ctx, const struct packet *pkt)
{
	trace(ctx, pkt, PCHLB_OK);
	if (!translate(ctx, pkt))
		return drop(ctx, pkt, PCHLB_NO_ROOM);
	HOOKED(count_step)(ctx, pkt);
	return skb_deliver_locally();
}

static __always_inline int conclude(hook_ctx *ctx, const struct packet *pkt,
				    enum pchlb_reason reason)
{
	const struct pchlb_service_extra *extra;

	if (reason == NOT_OURS)
		return HOOK_PASS;
	/* What no service takes is the host's, if the VIP is its own address. */
	if (!pkt->service && !(pkt->flags & PACKET_REPLY) &&
	    (hook_is_local(ctx) || HOOKED(host_keeps)(ctx, &pkt->dst)))
		return HOOK_PASS;
	switch ((int)reason) {
	case PCHLB_ASSISTED:
		return HOOK_IS_TC ? HOOK_DROP : punt();
	case FOR_THIS_HOST:
		if (!HOOK_IS_TC)
			return punt();
		return deliver_reply(ctx, pkt);
	case PCHLB_TOO_BIG:
		return too_big(ctx, pkt);
	case PCHLB_PING_ANSWERED:
		return answer_ping(ctx, pkt);
	case PCHLB_NO_BACKEND:
		extra = extra_at(pkt->service);
		if (pkt->service && extra && extra->when_empty == PCHLB_EMPTY_REJECT)
			return refuse(ctx, pkt, reason, 0);
		return drop(ctx, pkt, reason);
	default:
		return drop(ctx, pkt, reason);
	}
}

#endif
