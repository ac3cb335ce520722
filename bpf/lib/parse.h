/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * From a frame to a struct packet. The work comes in steps, cheapest first, because a packet
 * that is not ours must pass whatever is wrong with it. Include a hook layer before this.
 */
#ifndef PCHLB_BPF_LIB_PARSE_H
#define PCHLB_BPF_LIB_PARSE_H

#include "abi/layout.h"
#include "checksum.h"

/* RFC 8200 has a use for six extension headers before a transport's. */
#define MAX_EXTENSION_HEADERS 8
#define MAX_HEADER_BYTES 1500
#define MAX_IPV4_OPTION_WORDS 10

#define PACKET_OPTIONS 1 /* IPv4 with options, or with a wrong version or header length */
#define PACKET_MORE_FRAGMENTS 2
#define PACKET_LATER_FRAGMENT 4 /* has no transport header */
#define PACKET_FRAGMENT (PACKET_MORE_FRAGMENTS | PACKET_LATER_FRAGMENT)
#define PACKET_MAY_FRAGMENT 8 /* IPv4 without DF */
#define PACKET_ICMP_ERROR 16 /* src, ports and proto are those of the flow that it is about */
#define PACKET_NO_PORTS 32 /* a fragment whose ports are not known */
#define PACKET_NAT 64 /* has a translation */
#define PACKET_REPLY 128 /* of that translation's backend */

/* For a SYN that the balancer has made again. See balancer/reply/retry.h. */
struct retry {
	__u16 is_retry : 1;
	__u16 is_from_host : 1;
	__u16 has_moved : 1; /* this and the step are as in struct pchlb_syn */
	__u16 step : 12;
};

struct packet {
	union pchlb_addr src, dst;
	union pchlb_ports ports;
	__u32 len; /* from the IP header on */
	union {
		__be32 fragment_id;
		__be32 seq; /* of TCP that is not a fragment */
		__u32 quoted_l4; /* the offset of the ports in an ICMP error */
		__u32 quic_event; /* what to count if a QUIC packet is sent, or 0 */
	};
	__u16 l3, l4; /* offsets of the IP and the transport header */
	__u8 l4_len; /* of the transport header */
	__u8 proto;
	__u8 tos;
	__u8 tcp_flags;
	__u8 flags;
	bool v4;
	__u16 segments; /* hook_segments(), which adding a tunnel resets */

	/* What the balancer has decided so far. */
	union {
		struct retry retry; /* until the next hop is checked */
		__u16 mtu; /* that a packet which is too big must keep to */
	};
	bool plain; /* see option_of() */
	__u8 to_track : 1; /* its flow is to be recorded once it is sure to be sent */
	__u8 to_end : 1; /* its connection is to be reset; choice.slot is the number of its entry */
	__u8 is_placed : 1; /* by the counts of connections, as a new flow */
	__u8 hops : 5; /* how many of those in this CPU's walk go into the packet */
	__u32 service; /* its line */
	union {
		__u32 entropy; /* the same for all packets of a flow */
		__u32 nat; /* the number of its translation */
	};
	struct pchlb_choice choice;
};

/* A step of the balancer may also return one of these. They have no counter. */
#define NOT_OURS PCHLB_REASON_COUNT /* the packet goes on to the host */
#define FOR_THIS_HOST (PCHLB_REASON_COUNT + 1) /* a reply through NAT to a client on this host */
#define NOT_PLAIN (PCHLB_REASON_COUNT + 2) /* the flow must be found the long way */
#define VIA_NEIGHBOUR (PCHLB_REASON_COUNT + 3) /* the kernel sends it, and checks the next hop */
#define RETRY (PCHLB_REASON_COUNT + 4) /* the frame is a SYN that needs a new translation */

static __always_inline bool is_vlan(__be16 proto)
{
	return proto == bpf_htons(ETH_P_8021Q) || proto == bpf_htons(ETH_P_8021AD);
}

/* Whether the header has no options, and is not that of a fragment. */
static __always_inline bool ipv4_is_plain(const struct iphdr *ip)
{
	return likely(*(const __u8 *)ip == IPV4_PLAIN_START) &&
	       likely(!(ip->frag_off & bpf_htons(IP_MF | IP_OFFSET)));
}

/*
 * Reads the fixed IP header at @header, which is at offset @l3. False if it is addressed to nobody.
 */
static __always_inline bool read_ip(hook_ctx *ctx, struct packet *pkt, const void *header, __u32 l3,
				    bool v4)
{
	const struct ipv6hdr *ip6 = header;
	const struct iphdr *ip = header;

	pkt->v4 = v4;
	pkt->segments = hook_segments(ctx);
	pkt->l3 = l3;
	pkt->l4 = l3 + ip_header_len(v4);
	if (v4) {
		pchlb_addr_set_v4(&pkt->src, ip->saddr);
		pchlb_addr_set_v4(&pkt->dst, ip->daddr);
		pkt->len =
			HOOK_IS_TC && !ip->tot_len ? hook_big_len(ctx, l3) : bpf_ntohs(ip->tot_len);
		pkt->proto = ip->protocol;
		pkt->tos = ip->tos;
		pkt->flags = ip->frag_off & bpf_htons(IP_DF) ? 0 : PACKET_MAY_FRAGMENT;
		return true;
	}
	copy_address(&pkt->src, &ip6->saddr);
	copy_address(&pkt->dst, &ip6->daddr);
	pkt->len = sizeof(*ip6) + bpf_ntohs(ip6->payload_len);
	if (unlikely(!ip6->payload_len) && hook_big_len(ctx, l3))
		pkt->len = hook_big_len(ctx, l3);
	pkt->proto = ip6->nexthdr;
	pkt->tos = bpf_ntohs(*(const __be16 *)ip6) >> 4;
	pkt->flags = 0;
	/* A mapped address on the wire must not be taken for the IPv4 address that it names. */
	return likely(!pchlb_addr_is_v4(&pkt->dst));
}

static __always_inline void read_options_and_fragment(struct packet *pkt, const struct iphdr *ip)
{
	pkt->l4 = pkt->l3 + ip->ihl * 4;
	if (*(const __u8 *)ip != IPV4_PLAIN_START)
		pkt->flags |= PACKET_OPTIONS;
	if (ip->frag_off & bpf_htons(IP_MF | IP_OFFSET)) {
		pkt->fragment_id = ip->id;
		pkt->flags |= ip->frag_off & bpf_htons(IP_OFFSET) ? PACKET_LATER_FRAGMENT :
								    PACKET_MORE_FRAGMENTS;
	}
}

static __always_inline bool parse_ip_of_family(hook_ctx *ctx, struct packet *pkt, __u32 l3,
					       const bool v4)
{
	const void *header = hook_header(ctx, l3, ip_header_len(v4));

	if (!header || !read_ip(ctx, pkt, header, l3, v4))
		return false;
	if (v4 && unlikely(!ipv4_is_plain(header)))
		read_options_and_fragment(pkt, header);
	return true;
}

static __always_inline bool parse_ip(hook_ctx *ctx, struct packet *pkt, __u32 l3, bool v4)
{
	pkt->ports.both = 0;
	pkt->fragment_id = 0;
	pkt->l4_len = 0;
	pkt->tcp_flags = 0;
	return v4 ? parse_ip_of_family(ctx, pkt, l3, true) :
		    parse_ip_of_family(ctx, pkt, l3, false);
}

/* Returns the offset of the IP header and sets *v4, or returns 0 if the frame is not IP. */
static __always_inline __u32 parse_link(hook_ctx *ctx, bool *v4)
{
	const __be16 *type = hook_header(ctx, offsetof(struct ethhdr, h_proto), sizeof(*type));
	__u32 l3 = ETH_HLEN;

	/*
	 * The verifier of Linux 7.3 tries to check all rounds of a loop at once. It fails with this
	 * one, and then goes through the whole program again, up to four times.
	 */
#pragma unroll
	for (int tags = 0; tags < MAX_VLAN_TAGS; tags++) {
		if (!type || likely(!is_vlan(*type)))
			break;
		l3 += sizeof(struct vlan_hdr);
		type = hook_header(ctx, l3 - sizeof(*type), sizeof(*type));
	}
	if (unlikely(!type))
		return 0;
	*v4 = *type == bpf_htons(ETH_P_IP);
	return *v4 || *type == bpf_htons(ETH_P_IPV6) ? l3 : 0;
}

/* Step 1: the addresses. False if this is not IP, or too short to be addressed to anyone. */
static __always_inline bool parse_network(hook_ctx *ctx, struct packet *pkt)
{
	bool v4;
	__u32 l3 = parse_link(ctx, &v4);

	return l3 && parse_ip(ctx, pkt, l3, v4);
}

static __always_inline bool opens(__u8 tcp_flags)
{
	return (tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
}

static __always_inline bool packet_opens(const struct packet *pkt)
{
	return opens(pkt->tcp_flags);
}

/* Whether TCP or UDP follows the fixed IP header directly. */
static __always_inline bool packet_is_plain(const struct packet *pkt)
{
	return !(pkt->flags & (PACKET_OPTIONS | PACKET_FRAGMENT)) && pchlb_is_transport(pkt->proto);
}

static __always_inline bool is_extension(__u8 proto)
{
	return proto == IPPROTO_HOPOPTS || proto == IPPROTO_ROUTING || proto == IPPROTO_DSTOPTS ||
	       proto == IPPROTO_FRAGMENT || proto == IPPROTO_AH;
}

/* Steps over one extension header. They all start alike, and are at least this long. */
PCHLB_GLOBAL bool HOOKED(skip_extension)(hook_ctx *ctx, struct packet *pkt)
{
	struct frag_hdr header;

	if (!pkt || !hook_read(ctx, pkt->l4, &header, sizeof(header)))
		return false;
	if (pkt->proto == IPPROTO_FRAGMENT) {
		pkt->fragment_id = header.id;
		if (header.frag_off & bpf_htons(IP6_OFFSET))
			pkt->flags |= PACKET_LATER_FRAGMENT;
		else if (header.frag_off & bpf_htons(IP6_MF))
			pkt->flags |= PACKET_MORE_FRAGMENTS;
		pkt->l4 += sizeof(header);
	} else if (pkt->proto == IPPROTO_AH) {
		pkt->l4 += (header.reserved + 2) * 4;
	} else {
		pkt->l4 += (header.reserved + 1) * 8;
	}
	pkt->proto = header.nexthdr;
	return pkt->l4 - pkt->l3 <= min(pkt->len, MAX_HEADER_BYTES);
}

/* Step 2, unless the packet is plain: moves on to the transport header. */
static __always_inline enum pchlb_reason parse_extensions(hook_ctx *ctx, struct packet *pkt)
{
	if (pkt->v4)
		return PCHLB_OK;
	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		if (!is_extension(pkt->proto) || pkt->flags & PACKET_LATER_FRAGMENT)
			return PCHLB_OK;
		if (!HOOKED(skip_extension)(ctx, pkt))
			break;
	}
	return PCHLB_HEADER_CHAIN;
}

/* The bytes from the transport header to the end of the packet. Negative if it ends sooner. */
static __always_inline int transport_room(const struct packet *pkt)
{
	return (int)(pkt->l3 + pkt->len - pkt->l4);
}

/* The sequence number after a TCP segment. */
static __always_inline __u32 segment_end(const struct packet *pkt)
{
	return bpf_ntohl(pkt->seq) + transport_room(pkt) - pkt->l4_len +
	       !!(pkt->tcp_flags & (TCP_SYN | TCP_FIN));
}

static __always_inline enum pchlb_reason read_tcp(struct packet *pkt, const struct tcphdr *tcp)
{
	if (unlikely(!tcp))
		return PCHLB_TRUNCATED;
	pkt->ports = *(const union pchlb_ports *)tcp;
	pkt->tcp_flags = ((const __u8 *)tcp)[TCP_FLAGS_AT];
	pkt->l4_len = ((const __u8 *)tcp)[TCP_LENGTH_AT] >> 4 << 2;
	if (!(pkt->flags & PACKET_FRAGMENT))
		pkt->seq = tcp->seq;
	if (unlikely(pkt->l4_len < sizeof(*tcp)))
		return PCHLB_MALFORMED;
	return unlikely(pkt->l4_len > transport_room(pkt)) ? PCHLB_TRUNCATED : PCHLB_OK;
}

static __always_inline enum pchlb_reason read_udp(struct packet *pkt, const struct udphdr *udp)
{
	int needed;

	if (unlikely(!udp))
		return PCHLB_TRUNCATED;
	pkt->ports = *(const union pchlb_ports *)udp;
	pkt->l4_len = sizeof(*udp);
	if (unlikely(bpf_ntohs(udp->len) < sizeof(*udp)))
		return PCHLB_MALFORMED;
	/* The length in a first fragment is that of the whole datagram. */
	needed = pkt->flags & PACKET_FRAGMENT ? sizeof(*udp) : bpf_ntohs(udp->len);
	return unlikely(needed > transport_room(pkt)) ? PCHLB_TRUNCATED : PCHLB_OK;
}

/* Step 3: the transport header. @header is NULL, or has the 20 bytes that are enough for any. */
static __always_inline enum pchlb_reason read_transport(hook_ctx *ctx, struct packet *pkt,
							const void *header)
{
	switch ((enum pchlb_proto)pkt->proto) {
	case PCHLB_TCP:
		return read_tcp(pkt, header ?: hook_header(ctx, pkt->l4, sizeof(struct tcphdr)));
	case PCHLB_UDP:
		return read_udp(pkt, header ?: hook_header(ctx, pkt->l4, sizeof(struct udphdr)));
	}
	return PCHLB_NO_SERVICE;
}

static __always_inline enum pchlb_reason parse_transport(hook_ctx *ctx, struct packet *pkt)
{
	return read_transport(ctx, pkt, NULL);
}

/* The IP header of a frame with no VLAN tag, if a TCP header would fit after it; or else NULL. */
static __always_inline const void *untagged_header(hook_ctx *ctx, const bool v4)
{
	return hook_header(ctx, ETH_HLEN, ip_header_len(v4) + sizeof(struct tcphdr));
}

/* read_ip() and the ports, which is all that finding a service takes. */
static __always_inline bool read_flow(hook_ctx *ctx, struct packet *pkt, const void *ip,
				      const bool v4)
{
	pkt->ports = *(const union pchlb_ports *)(ip + ip_header_len(v4));
	return read_ip(ctx, pkt, ip, ETH_HLEN, v4);
}

/* Step 3, after read_flow(). */
static __always_inline bool read_rest(hook_ctx *ctx, struct packet *pkt, const void *ip)
{
	const void *transport = ip + ip_header_len(pkt->v4);

	__builtin_assume(transport);
	/* It means nothing for UDP. But a 0 would make the verifier check all later steps twice. */
	pkt->seq = ((const struct tcphdr *)transport)->seq;
	return likely(!read_transport(ctx, pkt, transport));
}

/* Or the verifier would check all later steps for TCP and for UDP, with and without offloads. */
static __always_inline void forget_protocol(struct packet *pkt)
{
	forget(pkt->tcp_flags);
	if (HOOK_IS_TC) {
		forget(pkt->len);
		forget(pkt->segments);
	}
}

/* False unless the packet is plain, and its transport header is sound. */
static __always_inline bool parse_plain(hook_ctx *ctx, struct packet *pkt, const bool v4)
{
	const void *ip = untagged_header(ctx, v4);

	return likely(ip) && (!v4 || ipv4_is_plain(ip)) && read_flow(ctx, pkt, ip, v4) &&
	       read_rest(ctx, pkt, ip);
}

/* The sum of an IPv4 header's options, or -1. */
PCHLB_GLOBAL long HOOKED(sum_options)(hook_ctx *ctx, __u32 l3, __u32 l4)
{
	__u32 start = l3 + sizeof(struct iphdr);
	long sum = 0;

	if (l4 <= start)
		return -1;
	for (__u32 i = 0; i < MAX_IPV4_OPTION_WORDS && start + i * sizeof(__u32) < l4; i++) {
		__u32 word;

		if (!hook_read(ctx, start + i * sizeof(word), &word, sizeof(word)))
			return -1;
		sum += word;
	}
	return sum;
}

/* Step 4, once the packet is known to be ours: what any router checks (RFC 1812, 5.2.2). */
static __always_inline enum pchlb_reason check_ip_header(hook_ctx *ctx, const struct packet *pkt,
							 const struct iphdr *ip)
{
	if (!ip)
		return PCHLB_TRUNCATED;
	if (pkt->v4) {
		__u64 sum = csum_ipv4(ip);

		if (unlikely(pkt->flags & PACKET_OPTIONS)) {
			long options =
				ip->version == 4 ? HOOKED(sum_options)(ctx, pkt->l3, pkt->l4) : -1;

			if (options < 0)
				return PCHLB_MALFORMED;
			sum += options;
		}
		/* For a plain service, read_rest() has found room for a transport header too. */
		if (csum_fold(sum) || (!pkt->plain && pkt->len < (__u32)pkt->l4 - pkt->l3))
			return PCHLB_MALFORMED;
	} else if (ip->version != 6 || pchlb_addr_is_v4(&pkt->src)) {
		return PCHLB_MALFORMED;
	}
	return hook_holds(ctx, pkt->l3 + pkt->len) ? PCHLB_OK : PCHLB_TRUNCATED;
}

static __always_inline enum pchlb_reason check_network(hook_ctx *ctx, const struct packet *pkt)
{
	return check_ip_header(ctx, pkt, hook_header(ctx, pkt->l3, sizeof(struct iphdr)));
}

#endif
