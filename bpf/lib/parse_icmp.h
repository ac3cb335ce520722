/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading ICMP, and the packet that an error quotes. */
#ifndef PCHLB_BPF_LIB_PARSE_ICMP_H
#define PCHLB_BPF_LIB_PARSE_ICMP_H

#include "parse.h"

enum icmp_kind {
	ICMP_KIND_OTHER,
	ICMP_KIND_DISCOVERY, /* of IPv6 neighbours and routers */
	ICMP_KIND_ECHO,
	ICMP_KIND_ERROR,
	ICMP_KIND_TOO_BIG, /* an error too */
};

static __always_inline __u8 icmp_proto(bool v4)
{
	return v4 ? IPPROTO_ICMP : IPPROTO_ICMPV6;
}

static __always_inline bool is_icmp(const struct packet *pkt)
{
	return pkt->proto == icmp_proto(pkt->v4) && !(pkt->flags & PACKET_FRAGMENT);
}

static __always_inline enum icmp_kind icmp_kind(hook_ctx *ctx, const struct packet *pkt,
						struct icmp_hdr *icmp)
{
	if (!is_icmp(pkt) || pkt->l4 + sizeof(*icmp) > pkt->l3 + pkt->len ||
	    !hook_read(ctx, pkt->l4, icmp, sizeof(*icmp)))
		return ICMP_KIND_OTHER;
	if (icmp->type == (pkt->v4 ? ICMP_ECHO : ICMP6_ECHO))
		return ICMP_KIND_ECHO;
	if (!pkt->v4 && icmp->type >= ICMP6_ROUTER_SOLICITATION && icmp->type <= ICMP6_REDIRECT)
		return ICMP_KIND_DISCOVERY;
	if (pkt->v4 ? icmp->type == ICMP_UNREACHABLE && icmp->code == ICMP_UNREACHABLE_TOO_BIG :
		      icmp->type == ICMP6_TOO_BIG)
		return ICMP_KIND_TOO_BIG;
	if (pkt->v4 ? icmp->type == ICMP_UNREACHABLE || icmp->type == ICMP_TIME_EXCEEDED ||
			      icmp->type == ICMP_PARAMETER_PROBLEM :
		      icmp->type >= ICMP6_UNREACHABLE && icmp->type <= ICMP6_PARAMETER_PROBLEM)
		return ICMP_KIND_ERROR;
	return ICMP_KIND_OTHER;
}

/* Parses an error's quote as far as the ports, which are all that it is sure to hold. */
static __always_inline bool parse_quote(hook_ctx *ctx, const struct packet *pkt,
					struct packet *quote)
{
	if (!parse_ip(ctx, quote, pkt->l4 + sizeof(struct icmp_hdr), pkt->v4) ||
	    parse_extensions(ctx, quote) || quote->flags & PACKET_LATER_FRAGMENT)
		return false;
	return quote->l4 + sizeof(quote->ports) <= pkt->l3 + pkt->len &&
	       hook_read(ctx, quote->l4, &quote->ports, sizeof(quote->ports));
}

/* Makes an error about a reply from the VIP stand for the client's side of that flow. */
PCHLB_GLOBAL bool HOOKED(adopt_quoted_flow)(hook_ctx *ctx, struct packet *pkt)
{
	struct packet quote = {};

	if (!pkt || !parse_quote(ctx, pkt, &quote) || !pchlb_is_transport(quote.proto) ||
	    !pchlb_addr_equal(&quote.src, &pkt->dst))
		return false;
	pkt->src = quote.dst;
	pkt->ports = (union pchlb_ports){ .source = quote.ports.dest, .dest = quote.ports.source };
	pkt->proto = quote.proto;
	pkt->quoted_l4 = quote.l4;
	pkt->flags |= PACKET_ICMP_ERROR;
	return true;
}

#endif
