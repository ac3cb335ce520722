/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * This host's checks through the VIP: those of "via: vip" and of "pchlb doctor --probe". The
 * firewall mark of a check's socket names its backend. Only the programs at tc have a part in this.
 */
#ifndef PCHLB_BPF_CHECKS_H
#define PCHLB_BPF_CHECKS_H

#include "balancer/lookup/nat.h"
#include "balancer/lookup/service.h"
#include "balancer/workspace.h"
#include "lib/skb.h"
#include "lib/socket.h"

/* At egress. Gives a check of a NAT service the backend that it names. */
PCHLB_GLOBAL int HOOKED(steer_nat_check)(hook_ctx *ctx, struct packet *pkt,
					 const struct pchlb_service *service)
{
	__u32 backend = hook_checked_backend(ctx);

	if (!pkt || !service || !backend || !service->translation || pkt->choice.backend == backend)
		return 0;
	/* An earlier check of another backend had the same port, and has left its translation. */
	if (pkt->flags & PACKET_NAT) {
		struct pchlb_nat *earlier = nat_at(pkt->nat);

		if (earlier)
			earlier->lease.expires = 0;
		pkt->flags &= ~PACKET_NAT;
	}
	pkt->choice.backend = backend;
	return 0;
}

static __always_inline bool is_for_check(hook_ctx *ctx, const struct packet *pkt)
{
	struct bpf_sock *sock = find_socket(ctx, &pkt->src, &pkt->dst, pkt->ports, pkt->proto);
	const struct bpf_sock *full;
	bool marked;

	if (!sock)
		return false;
	full = bpf_sk_fullsock(sock);
	marked = full && (full->mark & ~PCHLB_ID_MASK) == PCHLB_CHECK_FWMARK;
	bpf_sk_release(sock);
	return marked;
}

/*
 * In dsr and the tunnels, a backend answers a check from the VIP. IPv4 refuses that source if it is
 * the host's own address, or if rp_filter expects it on another interface. IPv6 has neither rule.
 */
PCHLB_GLOBAL bool HOOKED(parse_check_reply)(hook_ctx *ctx, struct packet *pkt)
{
	return pkt && parse_network(ctx, pkt) && pkt->v4 && packet_is_plain(pkt) &&
	       !parse_transport(ctx, pkt);
}

PCHLB_GLOBAL int HOOKED(deliver_check_reply)(hook_ctx *ctx, const struct packet *pkt)
{
	if (!pkt || !is_for_check(ctx, pkt))
		return HOOK_PASS;
	/* Loopback would not take a frame that still has a VLAN tag. */
	return hook_reframe(ctx, pkt->l3, ETH_HLEN, 0, 0) ? skb_deliver_locally() : HOOK_DROP;
}

/* At ingress, after the balancer has given its @verdict. */
static __always_inline int take_check_reply(hook_ctx *ctx, int verdict)
{
	struct workspace *work;

	if (verdict != HOOK_PASS || !(state.egress || state.probe_until))
		return verdict;
	work = array_at(&pchlb_workspace, 0);
	if (!work || !HOOKED(parse_check_reply)(ctx, &work->pkt) || !find_vip(&work->pkt.src))
		return HOOK_PASS;
	return HOOKED(deliver_check_reply)(ctx, &work->pkt);
}

#endif
