/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Giving a packet to a backend that is this host. Only tc does that. */
#ifndef PCHLB_BPF_FORWARD_LOCAL_H
#define PCHLB_BPF_FORWARD_LOCAL_H

#include "balancer/core/maps.h"
#include "lib/notes.h"

/* Only the agent can tell whether a flow is this host's, and pass its packet on if not. */
static __always_inline bool goes_through_agent(hook_ctx *ctx, const struct pchlb_service *service)
{
	return service->flows == PCHLB_FLOWS_SECOND_CHANCE && !hook_is_local(ctx);
}

/* A next hop that leaves the frame's link header as it came. */
PCHLB_GLOBAL bool HOOKED(way_to_agent)(hook_ctx *ctx, __u32 id, struct pchlb_next_hop *hop)
{
	const union pchlb_addr *address = address_at(id);
	__u32 mtu = 0;

	if (!hop || !address || bpf_check_mtu(ctx, 0, &mtu, 0, 0) < 0)
		return false;
	*hop = (struct pchlb_next_hop){ .source = *address,
					.mtu = min(mtu, IP_MAX_LEN),
					.vlan = hook_vlan(ctx),
					.ifindex = hook_ifindex(ctx) };
	return hook_read(ctx, 0, hop->macs, sizeof(hop->macs));
}

/* The agent may have had its turn already, so the packet arrives once more. */
static __always_inline int send_to_agent(hook_ctx *ctx)
{
	set_note(ctx, NOTE_OWN_TUNNEL);
	return (int)bpf_redirect(hook_ifindex(ctx), BPF_F_INGRESS);
}

/* A packet of the host's own was routed for the VIP, so after NAT it needs another route. */
static __always_inline bool goes_by_loopback(hook_ctx *ctx, const struct packet *pkt)
{
	return pkt->flags & PACKET_NAT && (hook_is_local(ctx) || pkt->retry.is_from_host);
}

static __always_inline int send_to_host(hook_ctx *ctx, const struct packet *pkt)
{
	return goes_by_loopback(ctx, pkt) ? skb_deliver_locally() : HOOK_PASS;
}

#endif
