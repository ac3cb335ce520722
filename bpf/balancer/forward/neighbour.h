/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Keeping the kernel's neighbours up to date, which only tc can do. */
#ifndef PCHLB_BPF_FORWARD_NEIGHBOUR_H
#define PCHLB_BPF_FORWARD_NEIGHBOUR_H

#include "balancer/core/rate_limit.h"
#include "balancer/core/route.h"
#include "lib/headers.h"
#include "lib/skb.h"

/* The kernel holds the packet while it resolves the next hop, and revalidates a stale one. */
PCHLB_GLOBAL int HOOKED(send_via_neighbour)(hook_ctx *ctx, const struct pchlb_backend *backend)
{
	struct bpf_fib_lookup fib = {};
	struct bpf_redir_neigh hop;
	long result;

	if (!backend)
		return HOOK_DROP;
	result = HOOKED(fib_lookup)(ctx, &fib, &backend->addr, 1);
	if (!fib_has_route(result)) {
		count(PCHLB_NO_ROUTE);
		return HOOK_DROP;
	}
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH)
		count(PCHLB_UNRESOLVED);
	hop.nh_family = fib.family;
	memcpy(hop.ipv6_nh, fib.ipv6_dst, sizeof(hop.ipv6_nh));
	return (int)bpf_redirect_neigh(fib.ifindex, &hop, sizeof(hop), 0);
}

struct arp_request {
	__u8 fixed[8];
	__u8 sender_mac[ETH_ALEN];
	__be32 sender;
	__u8 target_mac[ETH_ALEN];
	__be32 target;
} __attribute__((packed));

struct solicitation {
	struct icmp_hdr icmp;
	__be32 target[4];
	__u8 option[2];
	__u8 sender_mac[ETH_ALEN];
	__u8 padding_option[8]; /* of a type that receivers skip; it takes in the remains */
};

/*
 * The request goes in front of the remains of the old packet's headers, into which a device may
 * yet write a checksum. They are zeroed, so it would write ones' complement zero.
 */
#define REQUEST_ROOM (sizeof(struct ipv6hdr) + sizeof(struct solicitation))
#define REMAINS 64
#define ND_OPTION_EXPERIMENTAL 253

static __always_inline bool write_arp_request(hook_ctx *ctx, struct ethhdr *eth,
					      const struct bpf_fib_lookup *hop,
					      const union pchlb_addr *source)
{
	struct arp_request arp = { { 0, 1, 8, 0, ETH_ALEN, 4, 0, 1 },
				   .sender = source->words[3],
				   .target = hop->ipv4_dst };

	memcpy(arp.sender_mac, hop->smac, ETH_ALEN);
	memset(eth->h_dest, 0xff, ETH_ALEN);
	eth->h_proto = bpf_htons(ETH_P_ARP);
	return skb_write(ctx, ETH_HLEN, &arp, sizeof(arp));
}

/* RFC 4861, 4.3, to the target's solicited-node group. */
static __always_inline bool write_solicitation(hook_ctx *ctx, struct ethhdr *eth,
					       const struct bpf_fib_lookup *hop,
					       const union pchlb_addr *source)
{
	struct solicitation ns = { .icmp.type = ICMP6_SOLICITATION,
				   .option = { 1, 1 },
				   .padding_option = { ND_OPTION_EXPERIMENTAL, 1 + REMAINS / 8 } };
	struct ip_fields ip = {
		.src = *source,
		.dst.words = { bpf_htonl(0xff020000), 0, bpf_htonl(1),
			       hop->ipv6_dst[3] | bpf_htonl(0xff000000) },
		.payload_len = sizeof(ns) + REMAINS,
		.proto = IPPROTO_ICMPV6,
		.ttl = 255,
	};

	memcpy(ns.target, hop->ipv6_dst, sizeof(ns.target));
	memcpy(ns.sender_mac, hop->smac, ETH_ALEN);
	ns.icmp.check = csum_fold(csum_pseudo(&ip.src, &ip.dst, false, ip.proto, ip.payload_len) +
				  csum_buffer(&ns, sizeof(ns)));
	eth->h_dest[0] = eth->h_dest[1] = 0x33;
	memcpy(eth->h_dest + 2, &ip.dst.words[3], sizeof(__be32));
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	return write_ip(ctx, ETH_HLEN, &ip) &&
	       skb_write(ctx, ETH_HLEN + sizeof(struct ipv6hdr), &ns, sizeof(ns));
}

PCHLB_GLOBAL int HOOKED(send_request)(hook_ctx *ctx, const struct bpf_fib_lookup *hop,
				      const union pchlb_addr *source)
{
	struct ethhdr eth;

	if (!hop || !source)
		return HOOK_DROP;
	memcpy(eth.h_source, hop->smac, ETH_ALEN);
	if (!(hop->family == AF_INET ? write_arp_request(ctx, &eth, hop, source) :
				       write_solicitation(ctx, &eth, hop, source)) ||
	    !skb_write(ctx, 0, &eth, sizeof(eth)))
		return HOOK_DROP;
	return (int)bpf_redirect(hop->ifindex, 0);
}

PCHLB_GLOBAL bool HOOKED(make_room_for_request)(hook_ctx *ctx, const struct packet *pkt)
{
	__u64 zeros[REMAINS / 8] = {};

	return pkt && hook_reframe(ctx, pkt->l3, 0, 0, 0) && skb_trim(ctx, ETH_HLEN + REMAINS) &&
	       skb_write(ctx, ETH_HLEN, zeros, REMAINS) &&
	       hook_reframe(ctx, ETH_HLEN, 0, REQUEST_ROOM, 0);
}

PCHLB_GLOBAL int HOOKED(solicit_next_hop)(hook_ctx *ctx, const struct packet *pkt,
					  const struct pchlb_backend *backend)
{
	struct bpf_fib_lookup hop = {};

	if (!backend ||
	    HOOKED(fib_lookup)(ctx, &hop, &backend->addr, 1) != BPF_FIB_LKUP_RET_SUCCESS ||
	    (hop.family == AF_INET) != pchlb_addr_is_v4(&backend->source) ||
	    !limit_allows(LIMIT_SOLICITATIONS, true) || !skb_requeue_copy(ctx))
		return HOOK_PASS;
	if (!HOOKED(make_room_for_request)(ctx, pkt))
		return HOOK_DROP;
	return HOOKED(send_request)(ctx, &hop, &backend->source);
}

/*
 * The kernel takes up to a minute to notice that a neighbour has another MAC address, unless that
 * neighbour speaks. So ask it: a program cannot make a packet, but it can send a copy of this one
 * round again and turn the original into the question. Returns HOOK_PASS if it did nothing.
 */
static __always_inline int solicit(hook_ctx *ctx, const struct packet *pkt)
{
	const struct pchlb_backend *backend = backend_at(pkt->choice.backend);

	if (!backend || !packet_is_plain(pkt) || pkt->l4 != pkt->l3 + ip_header_len(pkt->v4) ||
	    pkt->flags & PACKET_ICMP_ERROR || hook_is_local(ctx))
		return HOOK_PASS;
	/* Never speak for an address that has since gone to another host. */
	if (!pchlb_addr_is_set(&backend->source) || !HOOKED(host_keeps)(ctx, &backend->source))
		return HOOK_PASS;
	return HOOKED(solicit_next_hop)(ctx, pkt, backend);
}

#endif
