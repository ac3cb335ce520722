/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A service with a range of ports, on an address of this host, may cover the ports that the host's
 * own connections come from. The replies to those are left to the host.
 */
#ifndef PCHLB_BPF_LOOKUP_HOST_FLOW_H
#define PCHLB_BPF_LOOKUP_HOST_FLOW_H

#include "abi/nat.h"
#include "balancer/core/arrival.h"
#include "lib/socket.h"

static __always_inline bool may_be_host_flow(const struct packet *pkt,
					     const struct pchlb_service *service)
{
	__u16 port = bpf_ntohs(pkt->ports.dest);

	/* With no range noted, the host uses nearly all ports. */
	return unlikely(service->port_min != service->port_max) && port >= PCHLB_FIRST_NAT_PORT &&
	       (!state.host_port_max ||
		(port >= state.host_port_min && port <= state.host_port_max));
}

/* Each protocol has a function of its own, because the verifier tells their sockets apart. */
PCHLB_GLOBAL bool HOOKED(host_has_tcp_flow)(hook_ctx *ctx, const struct packet *pkt)
{
	struct bpf_sock *sock =
		pkt ? find_socket(ctx, &pkt->src, &pkt->dst, pkt->ports, PCHLB_TCP) : NULL;
	bool connected;

	if (!sock)
		return false;
	connected = sock->state != BPF_TCP_LISTEN;
	bpf_sk_release(sock);
	return connected;
}

/* A UDP client need not connect its socket. */
PCHLB_GLOBAL bool HOOKED(host_has_udp_flow)(hook_ctx *ctx, const struct packet *pkt)
{
	return pkt && has_socket(ctx, &pkt->src, &pkt->dst, pkt->ports, PCHLB_UDP);
}

static __always_inline bool is_host_flow(hook_ctx *ctx, const struct packet *pkt,
					 const struct pchlb_service *service)
{
	if (!may_be_host_flow(pkt, service))
		return false;
	switch ((enum pchlb_proto)pkt->proto) {
	case PCHLB_TCP:
		return HOOKED(host_has_tcp_flow)(ctx, pkt);
	case PCHLB_UDP:
		return HOOKED(host_has_udp_flow)(ctx, pkt) &&
		       HOOKED(host_keeps)(ctx, &pkt->dst, arrival_of(ctx, pkt));
	}
	return false;
}

#endif
