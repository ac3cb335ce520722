/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Rewriting a packet by its translation. */
#ifndef PCHLB_BPF_FORWARD_TRANSLATE_H
#define PCHLB_BPF_FORWARD_TRANSLATE_H

#include "balancer/lookup/nat.h"
#include "lib/notes.h"
#include "lib/parse_icmp.h"
#include "lib/skb.h"

/* What adding to a checksum turns the word @old into @new. */
static __always_inline __u64 word_change(__u32 old, __u32 new)
{
	return (__u64)~old + new;
}

static __always_inline __u64 replace_words(__u32 *words, const __u32 *new, int count)
{
	__u64 change = 0;

	for (int i = 0; i < count; i++) {
		change += word_change(words[i], new[i]);
		words[i] = new[i];
		barrier_var(change); /* or clang keeps the words on the stack, to add them later */
	}
	return change;
}

/* Returns the change to the pseudo-header's sum, or -1. */
static __always_inline long replace_addrs(hook_ctx *ctx, __u32 l3, bool v4,
					  const union pchlb_addr *src, const union pchlb_addr *dst)
{
	struct ipv6hdr *ip6;
	struct iphdr *ip;
	__u64 change;

	if (!v4) {
		ip6 = hook_header(ctx, l3, sizeof(*ip6));
		return ip6 ? (long)(replace_words(ip6->saddr.s6_addr32, src->words, 4) +
				    replace_words(ip6->daddr.s6_addr32, dst->words, 4)) :
			     -1;
	}
	ip = hook_header(ctx, l3, sizeof(*ip));
	if (!ip)
		return -1;
	change = replace_words(&ip->saddr, &src->words[3], 1) +
		 replace_words(&ip->daddr, &dst->words[3], 1);
	ip->check = csum_fold((__u16)~ip->check + change);
	return (long)change;
}

/* Returns the change to the checksum, or -1. */
static __always_inline long replace_ports(hook_ctx *ctx, __u32 l4, union pchlb_ports ports)
{
	__u32 *both = hook_header(ctx, l4, sizeof(*both));

	return both ? (long)replace_words(both, &ports.both, 1) : -1;
}

/* A packet that arrives as one tuple leaves as the reverse of this one. */
static __always_inline const struct pchlb_tuple *other_tuple(const struct packet *pkt)
{
	struct pchlb_nat *nat = nat_at(pkt->nat);

	if (!nat)
		return NULL;
	keep_null_check(nat);
	return tuple_of(nat, !(pkt->flags & PACKET_REPLY));
}

/* Makes the quoted packet what the error's receiver sent. Its checksum may have been cut off. */
PCHLB_GLOBAL bool HOOKED(translate_quote)(hook_ctx *ctx, const struct packet *pkt)
{
	const struct pchlb_tuple *sent = pkt ? other_tuple(pkt) : NULL;
	long addrs, ports;
	__u16 *check;
	__u32 l4;

	if (!sent)
		return false;
	l4 = pkt->quoted_l4;
	addrs = replace_addrs(ctx, pkt->l4 + sizeof(struct icmp_hdr), pkt->v4, &sent->src,
			      &sent->dst);
	ports = replace_ports(ctx, l4, sent->ports);
	if (addrs < 0 || ports < 0)
		return false;
	l4 += checksum_offset(pkt) - pkt->l4;
	check = l4 + sizeof(*check) <= pkt->l3 + pkt->len ? hook_header(ctx, l4, sizeof(*check)) :
							    NULL;
	if (check && *check)
		*check = csum_fold((__u16) ~*check + addrs + ports) ?: 0xffff;
	return true;
}

/* An error goes on from the address that its receiver talks to. */
PCHLB_GLOBAL bool HOOKED(translate_error)(hook_ctx *ctx, const struct packet *pkt, __u32 change)
{
	const struct pchlb_tuple *sent = pkt ? other_tuple(pkt) : NULL;
	long addrs = sent ? replace_addrs(ctx, pkt->l3, pkt->v4, &sent->dst, &sent->src) : -1;

	return addrs >= 0 && hook_adjust_checksum(ctx, pkt->l4 + offsetof(struct icmp_hdr, check),
						  pkt->v4 ? 0 : addrs, change, false);
}

/* Generic XDP cannot tell a checksum that a device is yet to finish from a finished one. */
static __always_inline bool hook_translates(const struct packet *pkt)
{
	return HOOK_IS_TC || !(state.generic_xdp || pkt->flags & PACKET_ICMP_ERROR);
}

/* Makes the packet the reverse of the other tuple of @nat. @digest is that of the packet. */
static __always_inline bool translate_flow(hook_ctx *ctx, const struct packet *pkt,
					   struct pchlb_nat *nat, bool reply, __u64 digest)
{
	const struct pchlb_tuple *other = tuple_of(nat, !reply);
	long addrs = replace_addrs(ctx, pkt->l3, pkt->v4, &other->dst, &other->src);
	long ports;

	if (addrs < 0)
		return false;
	set_note(ctx, NOTE_TRANSLATED);
	/* Unlike IPv4's, this header has no checksum that evens the change out. */
	if (HOOK_IS_TC && !pkt->v4)
		bpf_csum_update(skb_of(ctx), csum_reduce(addrs));
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return is_still_own(nat, reply, digest, addrs);
	ports = replace_ports(ctx, pkt->l4, reversed(other->ports));
	return ports >= 0 && is_still_own(nat, reply, digest, addrs + ports) &&
	       hook_adjust_checksum(ctx, checksum_offset(pkt), addrs, ports,
				    pchlb_checksum_is_optional(pkt->proto));
}

PCHLB_GLOBAL bool HOOKED(translate_step)(hook_ctx *ctx, const struct packet *pkt)
{
	struct pchlb_nat *nat = pkt ? nat_at(pkt->nat) : NULL;

	if (!nat)
		return false;
	keep_null_check(nat);
	return translate_flow(ctx, pkt, nat, pkt->flags & PACKET_REPLY, digest_of(pkt));
}

static __always_inline __u32 sum_payload(hook_ctx *ctx, const struct packet *pkt)
{
	return HOOKED(sum_bytes)(ctx, pkt->l4, pkt->l3 + pkt->len - pkt->l4);
}

/* XDP has left errors to the punt handler. */
static __always_inline bool translate(hook_ctx *ctx, const struct packet *pkt)
{
	__u32 before;

	if (!HOOK_IS_TC || likely(!(pkt->flags & PACKET_ICMP_ERROR)))
		return HOOKED(translate_step)(ctx, pkt);
	set_note(ctx, NOTE_TRANSLATED);
	before = sum_payload(ctx, pkt);
	return HOOKED(translate_quote)(ctx, pkt) &&
	       HOOKED(translate_error)(ctx, pkt,
				       csum_reduce(word_change(before, sum_payload(ctx, pkt))));
}

#endif
