/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Turning a packet into the answer to it: an ICMP error, a TCP reset or an echo reply. This is
 * done at tc, since XDP does not see a VLAN tag that the NIC took off, and would lose it.
 */
#ifndef PCHLB_BPF_REPLY_ANSWER_H
#define PCHLB_BPF_REPLY_ANSWER_H

#include "balancer/core/rate_limit.h"
#include "lib/headers.h"
#include "lib/parse_icmp.h"
#include "lib/skb.h"
#include "lib/stats.h"

/* RFC 1122, 3.2.2 and RFC 4443, 2.4: no answer to what does not name a single host. */
static __always_inline bool names_one_host(const struct packet *pkt)
{
	__u8 first = pkt->src.bytes[pkt->v4 ? 12 : 0];

	if (pkt->v4)
		return first != 0 && first != 127 && first < 224;
	return first != 0 && first != 0xff;
}

static __always_inline bool may_answer(hook_ctx *ctx, const struct packet *pkt)
{
	const struct ethhdr *eth = hook_header(ctx, 0, sizeof(*eth));

	if (!eth || eth->h_dest[0] & 1 || pkt->flags & (PACKET_ICMP_ERROR | PACKET_LATER_FRAGMENT))
		return false;
	/* The helpers cannot resize a frame that still has a tag in it. */
	return names_one_host(pkt) && (!HOOK_IS_TC || pkt->l3 == ETH_HLEN);
}

/* Heads the @len bytes after a plain IP header as from the VIP, and sends them back. */
PCHLB_GLOBAL int HOOKED(send_back)(hook_ctx *ctx, const struct packet *pkt, __u8 proto, __u32 len,
				   enum pchlb_reason event)
{
	struct ip_fields ip = { .payload_len = len, .proto = proto, .ttl = DEFAULT_TTL };
	__u8 macs[2 * ETH_ALEN];

	if (!pkt)
		return HOOK_DROP;
	ip.src = pkt->dst;
	ip.dst = pkt->src;
	ip.v4 = pkt->v4;
	if (!hook_read(ctx, ETH_ALEN, macs, ETH_ALEN) ||
	    !hook_read(ctx, 0, macs + ETH_ALEN, ETH_ALEN) ||
	    !skb_write(ctx, 0, macs, sizeof(macs)) || !write_ip(ctx, ETH_HLEN, &ip))
		return HOOK_DROP;
	count(event);
	return hook_is_local(ctx) ? skb_deliver_locally() : (int)bpf_redirect(hook_ifindex(ctx), 0);
}

/* Leaves only the fixed IP header before the transport's. */
static __always_inline bool strip_options(hook_ctx *ctx, const struct packet *pkt)
{
	int extra = (int)(pkt->l4 - pkt->l3 - ip_header_len(pkt->v4));

	return !extra || !bpf_skb_adjust_room(skb_of(ctx), -extra, BPF_ADJ_ROOM_NET, 0);
}

/*
 * A device may or may not go on to fill in the pending checksum of a packet that we quote, and
 * ours must hold either way. It would write ~(sum + field), so make the field that very value:
 * half of ~sum, which in ones' complement is a rotation.
 */
static __always_inline bool fix_pending_checksum(hook_ctx *ctx, const struct packet *pkt, __u32 end)
{
	__u16 field = 0;

	if (!skb_write(ctx, checksum_offset(pkt), &field, sizeof(field)))
		return false;
	field = ~HOOKED(sum_bytes)(ctx, pkt->l4, end - pkt->l4);
	field = field >> 1 | field << 15;
	return skb_write(ctx, checksum_offset(pkt), &field, sizeof(field));
}

static __always_inline struct icmp_hdr error_for(const struct packet *pkt, enum pchlb_reason reason)
{
	if (reason == PCHLB_TTL_EXPIRED)
		return (struct icmp_hdr){ pkt->v4 ? ICMP_TIME_EXCEEDED : ICMP6_TIME_EXCEEDED };
	if (reason == PCHLB_TOO_BIG)
		return (struct icmp_hdr){ pkt->v4 ? ICMP_UNREACHABLE : ICMP6_TOO_BIG,
					  pkt->v4 ? ICMP_UNREACHABLE_TOO_BIG : 0,
					  .data = bpf_htonl(pkt->mtu) };
	return (struct icmp_hdr){ pkt->v4 ? ICMP_UNREACHABLE : ICMP6_UNREACHABLE,
				  pkt->v4 ? ICMP_UNREACHABLE_PORT : ICMP6_UNREACHABLE_PORT };
}

PCHLB_GLOBAL int HOOKED(send_error)(hook_ctx *ctx, const struct packet *pkt,
				    enum pchlb_reason reason)
{
	struct icmp_hdr icmp;
	__u32 added, quoted, len;
	__u64 sum = 0;

	if (!pkt)
		return HOOK_DROP;
	added = ip_header_len(pkt->v4) + sizeof(icmp);
	quoted = min(pkt->len, (pkt->v4 ? IPV4_MIN_REASSEMBLY : IPV6_MIN_MTU) - added);
	len = sizeof(icmp) + quoted;
	icmp = error_for(pkt, reason);
	if (!pkt->v4)
		sum = csum_pseudo(&pkt->src, &pkt->dst, false, IPPROTO_ICMPV6, len);
	if (!skb_trim(ctx, ETH_HLEN + quoted) ||
	    (HOOKED(checksum_is_pending)(ctx, pkt) &&
	     !fix_pending_checksum(ctx, pkt, ETH_HLEN + quoted)))
		return HOOK_DROP;
	sum += HOOKED(sum_bytes)(ctx, ETH_HLEN, quoted);
	icmp.check = csum_fold(sum + csum_buffer(&icmp, sizeof(icmp)));
	if (bpf_skb_adjust_room(skb_of(ctx), (int)added, BPF_ADJ_ROOM_MAC, 0) ||
	    !skb_write(ctx, ETH_HLEN + added - sizeof(icmp), &icmp, sizeof(icmp)))
		return HOOK_DROP;
	return HOOKED(send_back)(ctx, pkt, icmp_proto(pkt->v4), len, PCHLB_ICMP_SENT);
}

/* As for a closed port: RFC 9293, 3.10.7.1. */
PCHLB_GLOBAL int HOOKED(send_reset)(hook_ctx *ctx, const struct packet *pkt)
{
	struct tcphdr tcp, reset = { .doff = sizeof(reset) / 4, .rst = 1 };
	__u64 pseudo;

	if (!pkt || !hook_read(ctx, pkt->l4, &tcp, sizeof(tcp)))
		return HOOK_DROP;
	reset.source = tcp.dest;
	reset.dest = tcp.source;
	reset.ack = !tcp.ack;
	if (tcp.ack)
		reset.seq = tcp.ack_seq;
	else
		reset.ack_seq = bpf_htonl(bpf_ntohl(tcp.seq) + tcp.syn + tcp.fin + pkt->l3 +
					  pkt->len - pkt->l4 - pkt->l4_len);
	pseudo = csum_pseudo(&pkt->src, &pkt->dst, pkt->v4, IPPROTO_TCP, sizeof(reset));
	if (HOOKED(checksum_is_pending)(ctx, pkt))
		reset.check = csum_reduce(pseudo);
	else
		reset.check = csum_fold(pseudo + csum_buffer(&reset, sizeof(reset)));
	if (!skb_write(ctx, pkt->l4, &reset, sizeof(reset)) ||
	    !skb_trim(ctx, pkt->l4 + sizeof(reset)) || !strip_options(ctx, pkt))
		return HOOK_DROP;
	return HOOKED(send_back)(ctx, pkt, IPPROTO_TCP, sizeof(reset), PCHLB_RESET_SENT);
}

/* An echo reply may be all zeros, and then only the other form of zero is a valid checksum. */
static __always_inline bool avoid_zero_checksum(hook_ctx *ctx, __u32 off)
{
	__u16 check, all_ones = 0xffff;

	return hook_read(ctx, off, &check, sizeof(check)) &&
	       (check || skb_write(ctx, off, &all_ones, sizeof(all_ones)));
}

PCHLB_GLOBAL int HOOKED(send_echo_reply)(hook_ctx *ctx, const struct packet *pkt)
{
	__be16 request, reply;

	if (!pkt || !hook_read(ctx, pkt->l4, &request, sizeof(request)))
		return HOOK_DROP;
	reply = bpf_htons((pkt->v4 ? ICMP_ECHO_REPLY : ICMP6_ECHO_REPLY) << 8);
	if (!skb_write(ctx, pkt->l4, &reply, sizeof(reply)) ||
	    bpf_l3_csum_replace(skb_of(ctx), pkt->l4 + offsetof(struct icmp_hdr, check), request,
				reply, sizeof(reply)) ||
	    !avoid_zero_checksum(ctx, pkt->l4 + offsetof(struct icmp_hdr, check)) ||
	    !strip_options(ctx, pkt))
		return HOOK_DROP;
	return HOOKED(send_back)(ctx, pkt, pkt->proto, pkt->l3 + pkt->len - pkt->l4,
				 PCHLB_PING_ANSWERED);
}

/* XDP only looks, so that a flood stops there and the punt handler finds the allowance unspent. */
PCHLB_GLOBAL bool HOOKED(answer_is_due)(hook_ctx *ctx, const struct packet *pkt, enum limit limit)
{
	if (!pkt || !may_answer(ctx, pkt))
		return false;
	if (limit_allows(limit, HOOK_IS_TC))
		return true;
	count(PCHLB_RATE_LIMITED);
	return false;
}

#endif
