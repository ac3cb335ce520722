/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Keeping the kernel's neighbours up to date, which only tc can do. */
#ifndef PCHLB_BPF_FORWARD_NEIGHBOUR_H
#define PCHLB_BPF_FORWARD_NEIGHBOUR_H

#include "balancer/core/rate_limit.h"
#include "balancer/core/route_lookup.h"
#include "lib/headers.h"
#include "lib/skb.h"

/* The kernel holds the packet while it resolves the next hop, and revalidates a stale one. */
PCHLB_GLOBAL int HOOKED(send_via_neighbour)(hook_ctx *ctx, const struct pchlb_next_hop *hop)
{
	struct bpf_redir_neigh neighbour = {};

	if (!hop)
		return HOOK_DROP;
	if (pchlb_addr_is_v4(&hop->neighbour)) {
		neighbour.nh_family = AF_INET;
		neighbour.ipv4_nh = hop->neighbour.words[3];
	} else {
		neighbour.nh_family = AF_INET6;
		memcpy(neighbour.ipv6_nh, hop->neighbour.words, sizeof(neighbour.ipv6_nh));
	}
	return (int)bpf_redirect_neigh(hop->route_ifindex, &neighbour, sizeof(neighbour), 0);
}

static __always_inline const __u8 *own_mac(const struct pchlb_next_hop *hop)
{
	return (const __u8 *)hop->macs + ETH_ALEN;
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
					      const struct pchlb_next_hop *hop)
{
	struct arp_request arp = { { 0, 1, 8, 0, ETH_ALEN, 4, 0, 1 },
				   .sender = hop->source.words[3],
				   .target = hop->neighbour.words[3] };

	memcpy(arp.sender_mac, own_mac(hop), ETH_ALEN);
	memset(eth->h_dest, 0xff, ETH_ALEN);
	eth->h_proto = bpf_htons(ETH_P_ARP);
	return skb_write(ctx, ETH_HLEN, &arp, sizeof(arp));
}

/* RFC 4861, 4.3, to the target's solicited-node group. */
static __always_inline bool write_solicitation(hook_ctx *ctx, struct ethhdr *eth,
					       const struct pchlb_next_hop *hop)
{
	struct solicitation ns = { .icmp.type = ICMP6_SOLICITATION,
				   .option = { 1, 1 },
				   .padding_option = { ND_OPTION_EXPERIMENTAL, 1 + REMAINS / 8 } };
	struct ip_fields ip = {
		.src = hop->source,
		.dst.words = { bpf_htonl(0xff020000), 0, bpf_htonl(1),
			       hop->neighbour.words[3] | bpf_htonl(0xff000000) },
		.payload_len = sizeof(ns) + REMAINS,
		.proto = IPPROTO_ICMPV6,
		.ttl = 255,
	};

	memcpy(ns.target, hop->neighbour.words, sizeof(ns.target));
	memcpy(ns.sender_mac, own_mac(hop), ETH_ALEN);
	ns.icmp.check = csum_fold(csum_pseudo(&ip.src, &ip.dst, false, ip.proto, ip.payload_len) +
				  csum_buffer(&ns, sizeof(ns)));
	eth->h_dest[0] = eth->h_dest[1] = 0x33;
	memcpy(eth->h_dest + 2, &ip.dst.words[3], sizeof(__be32));
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	return write_ip(ctx, ETH_HLEN, &ip) &&
	       skb_write(ctx, ETH_HLEN + sizeof(struct ipv6hdr), &ns, sizeof(ns));
}

PCHLB_GLOBAL int HOOKED(send_request)(hook_ctx *ctx, const struct pchlb_next_hop *hop)
{
	struct ethhdr eth;

	if (!hop)
		return HOOK_DROP;
	memcpy(eth.h_source, own_mac(hop), ETH_ALEN);
	if (!(pchlb_addr_is_v4(&hop->neighbour) ? write_arp_request(ctx, &eth, hop) :
						  write_solicitation(ctx, &eth, hop)) ||
	    !skb_write(ctx, 0, &eth, sizeof(eth)))
		return HOOK_DROP;
	return (int)bpf_redirect(hop->route_ifindex, 0);
}

PCHLB_GLOBAL bool HOOKED(make_room_for_request)(hook_ctx *ctx, const struct packet *pkt)
{
	__u64 zeros[REMAINS / 8] = {};

	return pkt && hook_reframe(ctx, pkt->l3, ETH_HLEN, 0, 0) &&
	       skb_trim(ctx, ETH_HLEN + REMAINS) && skb_write(ctx, ETH_HLEN, zeros, REMAINS) &&
	       hook_reframe(ctx, ETH_HLEN, ETH_HLEN, REQUEST_ROOM, 0);
}

/*
 * A device that is not Ethernet has a shorter link address, or none. One that has ARP turned off
 * gives its own address for every neighbour.
 */
static __always_inline bool uses_discovery(const struct pchlb_next_hop *hop)
{
	const __u16 *macs = (const __u16 *)hop->macs;

	return (macs[2] || macs[5]) &&
	       (macs[0] != macs[3] || macs[1] != macs[4] || macs[2] != macs[5]);
}

/*
 * The kernel takes up to a minute to notice that a neighbour has another MAC address, unless that
 * neighbour speaks. So ask it: a program cannot make a packet, but it can send a copy of this one
 * round again and turn the original into the question. Returns HOOK_PASS if it did nothing.
 */
static __always_inline int solicit(hook_ctx *ctx, const struct packet *pkt,
				   const struct pchlb_next_hop *hop)
{
	if (!packet_is_plain(pkt) || pkt->l4 != pkt->l3 + ip_header_len(pkt->v4) ||
	    pkt->flags & PACKET_ICMP_ERROR || hook_is_local(ctx))
		return HOOK_PASS;
	if (!uses_discovery(hop) || is_permanent(hop, false))
		return HOOK_PASS;
	/* Never speak for an address that has since gone to another host. */
	if (!pchlb_addr_is_set(&hop->source) ||
	    !HOOKED(host_keeps)(ctx, &hop->source, hop->route_ifindex) ||
	    pchlb_addr_is_v4(&hop->neighbour) != pchlb_addr_is_v4(&hop->source))
		return HOOK_PASS;
	if (!limit_allows(LIMIT_SOLICITATIONS, true) || !skb_requeue_copy(ctx))
		return HOOK_PASS;
	if (!HOOKED(make_room_for_request)(ctx, pkt))
		return HOOK_DROP;
	return HOOKED(send_request)(ctx, hop);
}

#endif
