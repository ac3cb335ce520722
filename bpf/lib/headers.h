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
	*(union pchlb_addr *)&ip->saddr = fields->src;
	*(union pchlb_addr *)&ip->daddr = fields->dst;
}

static __always_inline bool write_ip(hook_ctx *ctx, __u32 off, const struct ip_fields *fields)
{
	void *ip;

	if (fields->v4) {
		ip = hook_header(ctx, off, sizeof(struct iphdr));
		if (!ip)
			return false;
		fill_ipv4(ip, fields); /* sums to zero, so the hook need not be told */
	} else {
		ip = hook_header(ctx, off, sizeof(struct ipv6hdr));
		if (!ip)
			return false;
		fill_ipv6(ip, fields);
		hook_wrote(ctx, off, sizeof(struct ipv6hdr));
	}
	return true;
}

/* Writes a link header of @len bytes, which has room for a tag if it is longer than Ethernet's. */
static __always_inline bool write_link(hook_ctx *ctx, __u32 len, const __u32 macs[3], __u16 vlan,
				       bool v4)
{
	struct ethhdr *eth = hook_header(ctx, 0, sizeof(*eth) + sizeof(struct vlan_hdr));

	if (!eth)
		return false;
	for (int i = 0; i < 3; i++)
		((__u32 *)eth)[i] = macs[i];
	if (len == sizeof(*eth)) {
		/* The structure is packed, so its own field would be written byte by byte. */
		((__be16 *)eth)[ETH_ALEN] = ip_ethertype(v4);
	} else {
		eth->h_proto = bpf_htons(ETH_P_8021Q);
		*(struct vlan_hdr *)(eth + 1) =
			(struct vlan_hdr){ bpf_htons(vlan), ip_ethertype(v4) };
	}
	return true;
}

#endif
