/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Finding a packet's translation. The NAT modes have an array of translations, and an exact index
 * of their tuples. A lookup checks the tuple again, so a stale key is harmless.
 */
#ifndef PCHLB_BPF_LOOKUP_NAT_H
#define PCHLB_BPF_LOOKUP_NAT_H

#include "abi/nat.h"
#include "lib/stats.h"
#include "nat_state.h"

struct index_map {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1); /* a hash table in a holder may have any size */
	__uint(key_size, sizeof(struct pchlb_tuple));
	__uint(value_size, sizeof(__u32)); /* a link */
};

HOLDER(PCHLB_NAT_INDEXES, struct index_map) pchlb_nat_links SEC(".maps") __weak;
HOLDER(PCHLB_NAT_CHUNKS, SHARED_ARRAY(struct pchlb_nat_hints, PCHLB_DEFAULT_NAT_FLOWS, 0))
pchlb_nat_hints SEC(".maps") __weak;

static __always_inline struct pchlb_tuple *tuple_of(struct pchlb_nat *nat, bool reply)
{
	return reply ? &nat->tuples[PCHLB_FROM_BACKEND] : &nat->tuples[PCHLB_FROM_CLIENT];
}

static __always_inline pchlb_route *route_of(struct pchlb_nat *nat, bool reply)
{
	return reply ? &nat->routes[PCHLB_FROM_BACKEND] : &nat->routes[PCHLB_FROM_CLIENT];
}

static __always_inline void set_tuple(struct pchlb_tuple *tuple, const union pchlb_addr *src,
				      const union pchlb_addr *dst, union pchlb_ports ports,
				      __u8 proto)
{
	tuple->src = *src;
	tuple->dst = *dst;
	tuple->ports = ports;
	tuple->proto = proto;
}

static __always_inline union pchlb_ports reversed(union pchlb_ports ports)
{
	return (union pchlb_ports){ .source = ports.dest, .dest = ports.source };
}

static __always_inline bool tuple_equal(const struct pchlb_tuple *a, const struct pchlb_tuple *b)
{
	return a->ports.both == b->ports.both && a->proto == b->proto &&
	       pchlb_addr_equal(&a->src, &b->src) && pchlb_addr_equal(&a->dst, &b->dst);
}

static __always_inline bool is_tuple_of(const struct pchlb_tuple *tuple, const struct packet *pkt)
{
	return tuple->ports.both == pkt->ports.both && tuple->proto == pkt->proto &&
	       pchlb_addr_equal(&tuple->src, &pkt->src) && pchlb_addr_equal(&tuple->dst, &pkt->dst);
}

/* The translation that @link names, if it has not expired and has the packet's tuple. */
static __always_inline struct pchlb_nat *follow_link(const struct packet *pkt, __u32 link)
{
	struct pchlb_nat *nat = nat_at(link >> 1);

	if (unlikely(!nat))
		return NULL;
	keep_null_check(nat);
	if (unlikely(!is_tuple_of(tuple_of(nat, link & 1), pkt)))
		return NULL;
	return likely(nat->lease.expires > ticks()) && likely(pchlb_backend_of(nat->lease)) ? nat :
											      NULL;
}

/* Of a packet or a tuple. To keep this takes less stack than to keep the addresses. */
#define digest_of(flow)                                                               \
	((((flow)->src.halves[0] * PCH_GOLDEN + (flow)->src.halves[1]) * PCH_GOLDEN + \
	  (flow)->dst.halves[0] + (flow)->dst.halves[1]) *                            \
		 PCH_GOLDEN +                                                         \
	 (flow)->ports.both)

/*
 * Whether @nat is still that of the packet with @digest, once rewriting that has made the sum of
 * @changes. Another CPU may have taken the entry meanwhile. That leaves it with no backend until
 * both tuples are another flow's.
 */
static __always_inline bool is_still_own(struct pchlb_nat *nat, bool reply, __u64 digest,
					 __u64 changes)
{
	const struct pchlb_tuple *own;
	union pchlb_lease lease;

	barrier();
	lease.both = READ_ONCE(read_after(nat, changes)->lease.both);
	own = tuple_of(read_after(nat, lease.both), reply);
	return likely(pchlb_backend_of(lease)) && likely(digest_of(own) == digest);
}

/* A collision costs only a lookup in the index, so this hash can be a cheap one. */
static __always_inline __u64 hint_hash(const struct packet *pkt)
{
	__u64 hash = state.secret ^ ((__u64)pkt->proto << 32 | pkt->ports.both);

	if (pkt->v4)
		return pch_stir(hash * PCH_GOLDEN ^
				((__u64)pkt->src.words[3] << 32 | pkt->dst.words[3]));
	hash = (hash * PCH_GOLDEN ^ pkt->src.halves[0]) * PCH_GOLDEN ^ pkt->dst.halves[0];
	return pch_stir(pch_mix(hash ^ pkt->src.halves[1]) ^ pkt->dst.halves[1]);
}

static __always_inline struct pchlb_nat_hints *hint_bucket(__u64 hash)
{
	return chunked_array_at(&pchlb_nat_hints, (hash >> 32) * state.nat_size >> 32);
}

/* The newest link under the packet's hash, or -1. */
static __always_inline int find_hint(const struct packet *pkt)
{
	__u64 hash = hint_hash(pkt);
	const struct pchlb_nat_hints *bucket = hint_bucket(hash);

	for (int i = 0; bucket && i < PCHLB_BUCKET_HINTS; i++) {
		__u32 hint = bucket->hints[i];

		if (likely(!((hint ^ (__u32)hash) >> PCHLB_LINK_BITS)))
			return (int)(hint % (1U << PCHLB_LINK_BITS));
	}
	return -1;
}

PCHLB_GLOBAL int add_hint(const struct packet *pkt, __u32 link)
{
	struct pchlb_nat_hints *bucket;
	__u64 hash;

	if (!pkt || find_hint(pkt) == (int)link)
		return 0;
	hash = hint_hash(pkt);
	bucket = hint_bucket(hash);
	if (!bucket)
		return 0;
	for (int i = PCHLB_BUCKET_HINTS - 1; i > 0; i--)
		bucket->hints[i] = bucket->hints[i - 1];
	bucket->hints[0] = (__u32)hash >> PCHLB_LINK_BITS << PCHLB_LINK_BITS | link;
	return 0;
}

/* The link that the index has for the packet, or -1. */
PCHLB_GLOBAL int find_link(const struct packet *pkt)
{
	void *index = held_map(&pchlb_nat_links);
	struct pchlb_tuple tuple;
	const __u32 *link;

	if (!index || !pkt)
		return -1;
	set_tuple(&tuple, &pkt->src, &pkt->dst, pkt->ports, pkt->proto);
	link = bpf_map_lookup_elem(index, &tuple);
	return link ? (int)*link : -1;
}

/* The number of the translation that has @tuple and has not expired, or -1. */
static __always_inline int nat_holder(const struct pchlb_tuple *tuple)
{
	void *index = held_map(&pchlb_nat_links);
	const __u32 *held = index ? bpf_map_lookup_elem(index, tuple) : NULL;
	__u32 link = held ? READ_ONCE(*held) : ~0U;
	struct pchlb_nat *nat = held ? nat_at(link >> 1) : NULL;

	if (!nat)
		return -1;
	keep_null_check(nat);
	return nat->lease.expires > ticks() && tuple_equal(tuple_of(nat, link & 1), tuple) ?
		       (int)(link >> 1) :
		       -1;
}

PCHLB_GLOBAL bool keeps_port(__u32 number)
{
	const struct pchlb_nat *nat = nat_at(number);

	return nat && nat->tuples[PCHLB_FROM_BACKEND].ports.dest ==
			      nat->tuples[PCHLB_FROM_CLIENT].ports.source;
}

/* A SYN that is sent again may have come any way. */
static __always_inline bool client_is_host(hook_ctx *ctx, const struct packet *pkt)
{
	return pkt->retry.is_retry ? pkt->retry.is_from_host : hook_is_local(ctx);
}

static __always_inline bool has_clashed(const struct pchlb_nat *nat)
{
	return nat->seen[PCHLB_FROM_BACKEND] & PCHLB_SEEN_CLASH;
}

/*
 * Gives the packet the translation at @link, which follow_link() has returned, unless it is of
 * another connection. @service is what the packet is addressed to, or the empty line.
 */
static __always_inline bool use_translation(struct packet *pkt, const struct pchlb_service *service,
					    struct pchlb_nat *nat, __u32 link)
{
	if (!(link & 1)) {
		if (unlikely(!service->translation))
			return false;
		/* It holds its port until the new translation has found another. */
		if (unlikely(packet_opens(pkt)) && has_clashed(nat))
			return false;
		if (unlikely(packet_opens(pkt)) && nat_has_ended(nat)) {
			nat->lease.expires = 0;
			return false;
		}
		if (unlikely(!member_flags(service, nat->lease.owner))) {
			count_inline(PCHLB_FLOW_MOVED);
			nat->lease.expires = 0;
			return false;
		}
	}
	if (!(pkt->flags & (PACKET_ICMP_ERROR | PACKET_LATER_FRAGMENT)) &&
	    unlikely(!nat_observe(nat, pkt, link & 1)))
		return false;
	if (link & 1) {
		pkt->flags |= PACKET_REPLY;
		pkt->service = 0;
	}
	pkt->choice.backend = pchlb_backend_of(nat->lease);
	pkt->flags |= PACKET_NAT;
	pkt->nat = link >> 1;
	return true;
}

#endif
