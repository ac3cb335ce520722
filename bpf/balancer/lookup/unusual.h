/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the flow of a packet with IP options or extension headers, a fragment, or ICMP. */
#ifndef PCHLB_BPF_LOOKUP_UNUSUAL_H
#define PCHLB_BPF_LOOKUP_UNUSUAL_H

#include "fragment.h"
#include "lib/parse_icmp.h"

static __always_inline enum pchlb_reason find_ports(hook_ctx *ctx, struct packet *pkt,
						    __u32 vip_line)
{
	enum pchlb_reason reason = check_network(ctx, pkt);
	struct icmp_hdr icmp;
	enum icmp_kind kind;

	if (!reason)
		reason = parse_extensions(ctx, pkt);
	if (reason)
		return reason;
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return lookup_ports(pkt, vip_line) ? PCHLB_OK : PCHLB_ORPHAN_FRAGMENT;
	kind = icmp_kind(ctx, pkt, &icmp);
	if (kind == ICMP_KIND_DISCOVERY)
		return NOT_OURS;
	if (kind == ICMP_KIND_ECHO)
		return PCHLB_PING_ANSWERED;
	if (kind != ICMP_KIND_OTHER)
		return HOOKED(adopt_quoted_flow)(ctx, pkt) ? PCHLB_OK : PCHLB_NO_SERVICE;
	if (!pchlb_is_transport(pkt->proto))
		return PCHLB_NO_SERVICE;
	reason = parse_transport(ctx, pkt);
	if (!reason && pkt->flags & PACKET_MORE_FRAGMENTS)
		record_ports(pkt);
	return reason;
}

/* @vip_line is that of the entry for the packet's destination, or 0 if that is no VIP. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(parse_unusual)(hook_ctx *ctx, struct packet *pkt,
						     __u32 vip_line)
{
	const struct pchlb_service *vip = service_at(vip_line);
	enum pchlb_reason reason;

	if (!pkt || !vip || (!vip_line && !state.nat_size))
		return NOT_OURS;
	reason = find_ports(ctx, pkt, vip_line);
	/* What is not for a VIP may yet be a reply through NAT. */
	if (!vip_line)
		return reason ? NOT_OURS : PCHLB_OK;
	if (reason == PCHLB_PING_ANSWERED && vip->pool > PCHLB_POOL_BACKUP)
		return PCHLB_NO_BACKEND;
	return reason;
}

#endif
