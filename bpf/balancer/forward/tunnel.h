/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The outer headers of the tunnel modes. */
#ifndef PCHLB_BPF_FORWARD_TUNNEL_H
#define PCHLB_BPF_FORWARD_TUNNEL_H

#include "balancer/core/maps.h"
#include "balancer/lookup/second_chance.h"
#include "lib/headers.h"
#include "lib/parse.h"

struct udp_gue {
	struct udphdr udp;
	struct gue_hdr gue;
};

#define EPHEMERAL_PORTS 0xc000

/* The length of GUE's private data, which holds the hops of a second chance. */
static __always_inline __u32 private_len(const struct packet *pkt,
					 const struct pchlb_service *service,
					 enum pchlb_tunnel tunnel, bool v4)
{
	if (tunnel != PCHLB_TUNNEL_GUE || service->flows != PCHLB_FLOWS_SECOND_CHANCE)
		return 0;
	return pchlb_hops_len(pkt->hops, v4);
}

/* The tunnel as bpf_skb_adjust_room() wants it described, so that segmentation goes on working. */
static __always_inline __u64 tunnel_flags(enum pchlb_tunnel tunnel, bool v4)
{
	__u64 ip = v4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;

	switch (tunnel) {
	case PCHLB_TUNNEL_NONE:
		break;
	case PCHLB_TUNNEL_IPIP:
		return ip;
	case PCHLB_TUNNEL_GUE:
		return ip | BPF_F_ADJ_ROOM_ENCAP_L4_UDP;
	}
	return 0;
}

/* With a source prefix, flows differ in the outer addresses, which is all that RSS sees of IPIP. */
static __always_inline bool tunnel_source(const struct packet *pkt,
					  const struct pchlb_service *service,
					  const struct pchlb_next_hop *hop, struct ip_fields *outer)
{
	const struct pchlb_service_extra *extra;
	int family = outer->v4 ? 1 : 0;

	if (likely(!(option_of(pkt, service, source_prefixes) & 1 << family))) {
		outer->src = hop->source;
		return outer->v4 ? outer->src.words[3] : pchlb_addr_is_set(&outer->src);
	}
	extra = extra_at(service->line);
	if (!extra)
		return false;
	outer->src = extra->source[family];
	outer->src.words[3] |= bpf_htonl(pkt->entropy & extra->source_mask[family]);
	return true;
}

/* The UDP checksum stays 0, as RFC 6935 allows a tunnel: the inner packet has its own. */
static __always_inline void fill_gue(struct udp_gue *header, struct ip_fields *outer,
				     const struct packet *pkt, __u32 private, __be16 port)
{
	outer->payload_len += sizeof(*header) + private;
	*header = (struct udp_gue){
		.udp.source = bpf_htons(EPHEMERAL_PORTS | (__u16)(pkt->entropy >> 16)),
		.udp.dest = port,
		.udp.len = length_field(outer->payload_len),
		.gue.words = private / 4,
		.gue.proto = outer->proto,
	};
	outer->proto = IPPROTO_UDP;
}

/*
 * Writes the tunnel's headers at @start, which is at offset @off and has room for the fixed ones.
 */
static __always_inline enum pchlb_reason
write_tunnel(hook_ctx *ctx, void *start, __u32 off, const struct packet *pkt,
	     const struct pchlb_service *service, const struct pchlb_next_hop *hop,
	     const union pchlb_addr *backend, enum pchlb_tunnel tunnel, bool v4, __u32 private)
{
	struct ip_fields outer = {
		/* A plain assignment would copy it through the stack, in smaller pieces. */
		.dst.halves = { backend->halves[0], backend->halves[1] },
		.payload_len = pkt->len,
		.flow_label = pkt->entropy,
		.proto = pkt->v4 ? IPPROTO_IPIP : IPPROTO_IPV6,
		.tos = pkt->tos, /* DSCP, and ECN as in the normal mode of RFC 6040 */
		.ttl = DEFAULT_TTL,
		.v4 = v4,
	};

	if (!tunnel_source(pkt, service, hop, &outer))
		return PCHLB_NO_SOURCE;
	if (tunnel == PCHLB_TUNNEL_GUE) {
		fill_gue(start + ip_header_len(v4), &outer, pkt, private, service->gue_port);
		hook_wrote(ctx, off + ip_header_len(v4), sizeof(struct udp_gue));
	}
	fill_ip(ctx, start, off, &outer);
	if (private && !write_hops(ctx, off + pchlb_tunnel_len(tunnel, v4), pkt->hops, v4))
		return PCHLB_NO_ROOM;
	return PCHLB_OK;
}

#endif
