/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Writing Ethernet and IP headers. */
#ifndef PCHLB_BPF_LIB_HEADERS_H
#define PCHLB_BPF_LIB_HEADERS_H

#include "checksum.h"

/* What an IP header of either family says. */
struct ip_fields {
	union pchlb_addr src, dst;
	__u32 payload_len;
	__u32 flow_label;
	__u8 proto;
	__u8 tos;
	__u8 ttl;
	bool v4;
};

static __always_inline __be16 ip_ethertype(bool v4)
{
	return v4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

/* A GSO packet too long for the field says 0, and each of its segments gets the real length. */
static __always_inline __be16 length_field(__u32 len)
{
	return HOOK_IS_TC && len > IP_MAX_LEN ? 0 : bpf_htons(len);
}

static __always_inline void fill_ipv4(struct iphdr *ip, const struct ip_fields *fields)
{
	/* Composed in registers: summing the stored fields would stall on store forwarding. */
	__u32 first = bpf_htonl(IPV4_PLAIN_START << 24 | fields->tos << 16 |
				bpf_ntohs(length_field(sizeof(*ip) + fields->payload_len)));
	__u32 second = bpf_htonl(IP_DF); /* so the id means nothing (RFC 6864) */
	__u32 third = bpf_htonl((__u32)fields->ttl << 24 | fields->proto << 16);
	__u32 *words = (__u32 *)ip;

	words[0] = first;
	words[1] = second;
	words[2] = third;
	ip->saddr = fields->src.words[3];
	ip->daddr = fields->dst.words[3];
	ip->check = csum_fold((__u64)first + second + third + fields->src.words[3] +
			      fields->dst.words[3]);
}

static __always_inline void fill_ipv6(struct ipv6hdr *ip, const struct ip_fields *fields)
{
	*(__be32 *)ip = bpf_htonl(6 << 28 | fields->tos << 20 | (fields->flow_label & 0xfffff));
	ip->payload_len = length_field(fields->payload_len);
	ip->nexthdr = fields->proto;
	ip->hop_limit = fields->ttl;
	copy_address(&ip->saddr, &fields->src);
	copy_address(&ip->daddr, &fields->dst);
}

/* @ip is at offset @off of the frame. */
static __always_inline void fill_ip(hook_ctx *ctx, void *ip, __u32 off,
				    const struct ip_fields *fields)
{
	if (fields->v4) {
		fill_ipv4(ip, fields); /* sums to zero, so the hook need not be told */
	} else {
		fill_ipv6(ip, fields);
		hook_wrote(ctx, off, sizeof(struct ipv6hdr));
	}
}

static __always_inline bool write_ip(hook_ctx *ctx, __u32 off, const struct ip_fields *fields)
{
	void *ip = fields->v4 ? hook_header(ctx, off, sizeof(struct iphdr)) :
				hook_header(ctx, off, sizeof(struct ipv6hdr));

	if (ip)
		fill_ip(ctx, ip, off, fields);
	return ip;
}

/*
 * Fills in a link header of @len bytes, which has room for a tag if it is longer than Ethernet's.
 */
static __always_inline void fill_link(void *link, __u32 len, const __u32 macs[3], __u16 vlan,
				      bool v4)
{
	/* struct ethhdr is packed, so its own fields would be written byte by byte. */
	__be16 *type = link + 2 * ETH_ALEN;

	*(__u64 *)link = *(const __u64 *)macs;
	((__u32 *)link)[2] = macs[2];
	if (len > ETH_HLEN) {
		*type++ = bpf_htons(ETH_P_8021Q);
		*type++ = bpf_htons(vlan);
	}
	*type = ip_ethertype(v4);
}

#endif
