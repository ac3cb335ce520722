/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Direct flows: those that this host's own stack sends to a backend of a NAT service, for itself or
 * by masquerading. They come from the address that SNAT uses, and the kernel knows nothing of our
 * ports. So the egress program gives such a flow a translation too. That keeps SNAT off its port,
 * or, if SNAT was there first, moves the flow to another.
 */
#ifndef PCHLB_BPF_DIRECT_H
#define PCHLB_BPF_DIRECT_H

#include "slow_path.h"

SHARED_ARRAY(struct pchlb_nat_filter, 1, 0) pchlb_nat_ends SEC(".maps") __weak;

/* Longer than TCP's keepalive, and than conntrack's time for UDP. */
#define DIRECT_TCP_SECONDS (3 * 60 * 60)
#define DIRECT_UDP_SECONDS 180

PCHLB_GLOBAL bool may_be_nat_backend(const struct packet *pkt, __be16 port)
{
	const struct pchlb_nat_filter *filter = bpf_map_lookup_elem(&pchlb_nat_ends, &bounds.zero);
	__u32 bit = pkt ? pchlb_nat_filter_bit(&pkt->dst, pkt->proto, port) : 0;

	return filter && filter->words[below(bit / 64, ARRAY_SIZE(filter->words))] >> bit % 64 & 1;
}

static __always_inline void set_reply_tuple(struct pchlb_tuple *tuple, const struct packet *pkt)
{
	set_tuple(tuple, &pkt->dst, &pkt->src, reversed(pkt->ports), pkt->proto);
}

/* The entry's tuples are those of a flow that keeps its port. */
PCHLB_GLOBAL int fill_direct(struct packet *pkt, int number)
{
	struct pchlb_nat *nat = nat_at(number);

	if (!pkt || !nat)
		return 0;
	set_reply_tuple(tuple_of(nat, true), pkt);
	nat->client_kind = PCHLB_CLIENT_DIRECT;
	nat_fill(nat, pkt, PCHLB_DIRECT_OWNER,
		 seconds_to_ticks(pchlb_has_handshake(pkt->proto) ? DIRECT_TCP_SECONDS :
								    DIRECT_UDP_SECONDS));
	pkt->nat = number;
	return 0;
}

/* Whether a reply would go to a translation, or else to no socket. SNAT avoids a socket's port. */
PCHLB_GLOBAL bool needs_translation(hook_ctx *ctx, const struct packet *pkt)
{
	struct pchlb_tuple reply;

	/* An earlier release's program leaves no note, so its packets would pass for direct ones.
	 */
	if (!pkt || state.moving)
		return false;
	set_reply_tuple(&reply, pkt);
	return nat_holder(&reply) >= 0 ||
	       !has_socket(ctx, &reply.src, &reply.dst, reply.ports, reply.proto);
}

/* Gives the packet its direct translation, if @link leads to one. */
PCHLB_GLOBAL bool use_direct(struct packet *pkt, int link)
{
	struct pchlb_nat *nat = pkt && !(link & 1) ? follow_link(pkt, link) : NULL;

	if (!nat || nat->client_kind != PCHLB_CLIENT_DIRECT)
		return false;
	if (packet_opens(pkt) && nat_has_ended(nat)) {
		nat->lease.expires = 0;
		return false;
	}
	pkt->nat = link >> 1;
	return pkt->flags & (PACKET_ICMP_ERROR | PACKET_LATER_FRAGMENT) ||
	       nat_settle(pkt, link >> 1);
}

static __always_inline bool open_direct(hook_ctx *ctx, struct packet *pkt)
{
	int number;

	if (pkt->flags & (PACKET_ICMP_ERROR | PACKET_LATER_FRAGMENT) || pkt->tcp_flags & TCP_RST ||
	    !needs_translation(ctx, pkt) || !HOOKED(host_keeps)(ctx, &pkt->src, hook_ifindex(ctx)))
		return false;
	begin_searches(PCHLB_DIRECT_OWNER);
	number = nat_claim();
	if (number < 0)
		return false;
	fill_direct(pkt, number);
	return !nat_finish(ctx, pkt, false, 0);
}

/* For a packet that the stack is sending, and that no service has taken. */
static __always_inline int guard_direct_flow(hook_ctx *ctx, struct workspace *work)
{
	struct packet *pkt = &work->pkt;

	if (!state.nat_size || has_note(ctx, NOTE_TRANSLATED))
		return HOOK_PASS;
	*pkt = (struct packet){};
	if (find_flow_of(ctx, work) ||
	    !(may_be_nat_backend(pkt, pkt->ports.dest) || may_be_nat_backend(pkt, 0)) ||
	    !(use_direct(pkt, find_link(pkt)) || open_direct(ctx, pkt)))
		return HOOK_PASS;
	if (!keeps_port(pkt->nat) && !translate(ctx, pkt))
		return drop(ctx, pkt, PCHLB_NO_ROOM);
	set_note(ctx, NOTE_TRANSLATED);
	return HOOK_PASS;
}

#endif
