/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The state of the NAT modes: an array of translations, and an exact index of their tuples.
 *
 * Nothing sweeps it. A translation that has expired counts as absent, and whoever next wants its
 * entry or one of its tuples clears it away. Exchanging the lease claims an entry, and the index
 * gives each tuple to one claimant. A lookup checks the tuple again, so a stale key is harmless.
 */
#ifndef PCHLB_BPF_LOOKUP_NAT_H
#define PCHLB_BPF_LOOKUP_NAT_H

#include "abi/nat.h"
#include "balancer/core/arrival.h"
#include "lib/socket.h"
#include "track.h"

#define NAT_CLAIM_TRIES 64
#define NAT_PORT_TRIES 128

struct index_map {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1); /* a hash table in a holder may have any size */
	__uint(key_size, sizeof(struct pchlb_tuple));
	__uint(value_size, sizeof(__u32)); /* a link */
};

HOLDER(1, SHARED_ARRAY(struct pchlb_nat, PCHLB_DEFAULT_NAT_FLOWS, 0))
pchlb_nats SEC(".maps") __weak;
HOLDER(1, struct index_map) pchlb_nat_links SEC(".maps") __weak;
HOLDER(1, SHARED_ARRAY(struct pchlb_nat_hints, PCHLB_DEFAULT_NAT_FLOWS, 0))
pchlb_nat_hints SEC(".maps") __weak;

static __always_inline struct pchlb_nat *nat_at(__u32 number)
{
	return held_array_at(&pchlb_nats, number);
}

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

static __always_inline bool tuple_equal(const struct pchlb_tuple *a, const struct pchlb_tuple *b)
{
	return a->ports.both == b->ports.both && a->proto == b->proto &&
	       pchlb_addr_equal(&a->src, &b->src) && pchlb_addr_equal(&a->dst, &b->dst);
}

/* Takes a translation's keys out of the index, unless another has them by now. */
PCHLB_GLOBAL int nat_unlink(__u32 number)
{
	void *index = held_map(&pchlb_nat_links);
	struct pchlb_nat *nat = nat_at(number);

	for (int reply = false; index && nat && reply <= true; reply++) {
		const __u32 *link = bpf_map_lookup_elem(index, &nat->tuples[reply]);

		if (link && *link >> 1 == number)
			bpf_map_delete_elem(index, &nat->tuples[reply]);
	}
	return 0;
}

/* Follows TCP's state, as far as it decides how long to keep the translation. */
static __always_inline void nat_observe(struct pchlb_nat *nat, const struct packet *pkt, bool reply)
{
	__u8 *seen = reply ? &nat->seen[PCHLB_FROM_BACKEND] : &nat->seen[PCHLB_FROM_CLIENT];
	__u8 other = reply ? nat->seen[PCHLB_FROM_CLIENT] : nat->seen[PCHLB_FROM_BACKEND];
	/* Traffic after a reset shows that the reset was refused. */
	__u8 now = (*seen & PCHLB_SEEN_FIN) | PCHLB_SEEN_PACKET |
		   (pkt->tcp_flags & TCP_FIN ? PCHLB_SEEN_FIN : 0) |
		   (pkt->tcp_flags & TCP_RST ? PCHLB_SEEN_RST : 0);
	enum pchlb_flow_state phase = flow_state(nat->lease.owner);
	union pchlb_lease lease;
	__u32 life = nat->idle;
	/* Not just the same datagram again, on its way from XDP to the punt handler. */
	bool later = nat->lease.expires + 1 < ticks() + life;

	if (now & other & PCHLB_SEEN_FIN || now & PCHLB_SEEN_RST) {
		phase = PCHLB_FLOW_CLOSING;
		life = seconds_to_ticks(PCHLB_CLOSED_SECONDS);
	} else if (pchlb_has_handshake(pkt->proto) ?
			   other && !(other & PCHLB_SEEN_RST) && !(pkt->tcp_flags & TCP_SYN) :
			   other || (*seen && later)) {
		phase = PCHLB_FLOW_ESTABLISHED;
	} else if (pchlb_has_handshake(pkt->proto) && phase != PCHLB_FLOW_ESTABLISHED) {
		life = seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS);
	}
	if (*seen != now)
		*seen = now;
	lease.owner = (nat->lease.owner & PCHLB_OWNER_MASK) | (__u32)phase << PCHLB_STATE_SHIFT;
	lease.expires = ticks() + life;
	if (nat->lease.both != lease.both)
		nat->lease.both = lease.both;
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
	return likely(nat->lease.expires > ticks()) ? nat : NULL;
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
	return held_array_at(&pchlb_nat_hints, (hash >> 32) * state.nat_size >> 32);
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

/*
 * Gives the packet the translation at @link, which follow_link() has returned, unless a client's
 * packet needs a new one. @service is what the packet is addressed to, or the empty line.
 */
static __always_inline bool use_translation(struct packet *pkt, const struct pchlb_service *service,
					    struct pchlb_nat *nat, __u32 link)
{
	if (link & 1) {
		pkt->flags |= PACKET_REPLY;
		pkt->service = 0;
	} else if (unlikely(!service->translation)) {
		return false;
	} else if (unlikely(packet_opens(pkt)) &&
		   flow_state(nat->lease.owner) == PCHLB_FLOW_CLOSING) {
		nat->lease.expires = 0;
		return false;
	} else if (unlikely(!owner_is_alive(service, nat->lease.owner))) {
		count_inline(PCHLB_FLOW_MOVED);
		nat->lease.expires = 0;
		return false;
	}
	pkt->choice.backend = nat->lease.owner & PCHLB_ID_MASK;
	pkt->flags |= PACKET_NAT;
	pkt->nat = link >> 1;
	if (!(pkt->flags & (PACKET_ICMP_ERROR | PACKET_LATER_FRAGMENT)))
		nat_observe(nat, pkt, link & 1);
	return true;
}

/* The first tries take only what has expired. The later ones take all but an established flow. */
static __always_inline bool may_take(union pchlb_lease lease, bool may_evict)
{
	return lease.expires <= ticks() ||
	       (may_evict && flow_state(lease.owner) != PCHLB_FLOW_ESTABLISHED);
}

/* Returns the number of an entry that now has @lease, or -1. */
PCHLB_GLOBAL int nat_try_claim(__u64 lease, __u32 attempt)
{
	/* In turn, for the cache; but flows that opened together may be in the way together. */
	__u32 number =
		(attempt % 2 ? bpf_get_prandom_u32() : __sync_fetch_and_add(&state.nat_next, 1)) %
		state.nat_size;
	bool may_evict = attempt >= NAT_CLAIM_TRIES / 4;
	struct pchlb_nat *nat = nat_at(number);
	union pchlb_lease old;

	if (!nat)
		return -1;
	old.both = READ_ONCE(nat->lease.both);
	if (!may_take(old, may_evict) ||
	    __sync_val_compare_and_swap(&nat->lease.both, old.both, lease) != old.both)
		return -1;
	nat_unlink(number);
	return (int)number;
}

/* Indexes one of a translation's tuples, unless a flow that must be left alone has it. */
PCHLB_GLOBAL bool nat_link(__u32 number, bool reply, bool may_evict)
{
	struct pchlb_nat *nat = nat_at(number), *holder;
	__u32 link = number << 1 | (reply ? 1 : 0);
	const struct pchlb_tuple *tuple;
	void *index = held_map(&pchlb_nat_links);
	const __u32 *held;

	if (!index || !nat)
		return false;
	tuple = tuple_of(nat, reply);
	held = bpf_map_lookup_elem(index, tuple);
	if (held) {
		holder = nat_at(*held >> 1);
		if (holder && holder != nat && tuple_equal(tuple_of(holder, *held & 1), tuple)) {
			if (!may_take(holder->lease, may_evict))
				return false;
			holder->lease.expires = 0;
		}
		bpf_map_delete_elem(index, tuple);
	}
	return !bpf_map_update_elem(index, tuple, &link, BPF_NOEXIST);
}

/* Any port above the privileged ones that the host does not give to its own connections. */
static __always_inline __be16 spare_port(__u32 choice)
{
	__u32 skipped = state.host_port_min ? state.host_port_max - state.host_port_min + 1 : 0;
	__u32 port =
		PCHLB_FIRST_NAT_PORT + choice % (IP_MAX_LEN + 1 - PCHLB_FIRST_NAT_PORT - skipped);

	return bpf_htons(port < state.host_port_min ? port : port + skipped);
}

/*
 * One to one for each client. A backend that holds a port in TIME_WAIT takes a new SYN there only
 * if its numbers go on from the last connection's, as they do from the same port of one client.
 */
static __always_inline __u32 first_choice(const struct pchlb_nat *nat)
{
	const struct pchlb_tuple *client = &nat->tuples[PCHLB_FROM_CLIENT];

	return (pchlb_absorb(state.secret, &client->src) >> 40) + bpf_ntohs(client->ports.source);
}

/* A client whose address is kept also keeps its port, if no other flow has that. */
PCHLB_GLOBAL bool HOOKED(nat_try_port)(hook_ctx *ctx, __u32 number, __u32 attempt, bool snat)
{
	struct pchlb_nat *nat = nat_at(number);
	struct pchlb_tuple *reply;

	if (!nat)
		return false;
	reply = tuple_of(nat, true);
	if (snat || attempt) {
		reply->ports.dest = spare_port(attempt ? bpf_get_prandom_u32() : first_choice(nat));
		if ((snat || nat->local) &&
		    has_socket(ctx, &reply->src, &reply->dst, reply->ports, reply->proto))
			return false;
	}
	return nat_link(number, true, attempt >= NAT_PORT_TRIES / 8);
}

/* A backend answers a client on its own link directly, so that one's address must be hidden. */
PCHLB_GLOBAL bool HOOKED(is_hairpin)(hook_ctx *ctx, const union pchlb_addr *client,
				     const union pchlb_addr *backend, __u32 arrival)
{
	struct bpf_fib_lookup fib = {};
	__u32 ifindex;

	if (!client || !fib_has_route(fib_ask(ctx, &fib, arrival, client, NULL)) ||
	    !fib_is_on_link(&fib, client))
		return false;
	ifindex = fib.ifindex;
	return fib_has_route(fib_ask(ctx, &fib, arrival, backend, NULL)) && fib.ifindex == ifindex;
}

/* Our own address on the way to a backend. It is all zeros if there is none. */
PCHLB_GLOBAL int HOOKED(find_source)(hook_ctx *ctx, __u32 id, __u32 arrival,
				     union pchlb_addr *source)
{
	const struct pchlb_backend *backend = backend_at(id);
	const union pchlb_addr *address = address_at(id);
	struct bpf_fib_lookup fib = {};

	if (!backend || !address || !source)
		return 0;
	*source = backend->source;
	if (fib_has_route(fib_ask(ctx, &fib, arrival, address, NULL)))
		fib_source(&fib, pchlb_addr_is_v4(address), source);
	return 0;
}

/* @snat is the address that replaces the client's, or NULL. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(nat_create)(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  const union pchlb_addr *snat)
{
	const struct pchlb_backend *backend = pkt ? backend_at(pkt->choice.backend) : NULL;
	const union pchlb_addr *address = pkt ? address_at(pkt->choice.backend) : NULL;
	union pchlb_lease lease = { .expires =
					    ticks() + seconds_to_ticks(PCHLB_HALF_OPEN_SECONDS) };
	struct pchlb_nat *nat;
	int number = -1;

	if (!service || !backend || !address)
		return PCHLB_INTERNAL;
	if (snat && !pchlb_addr_is_set(snat))
		return PCHLB_NO_SOURCE;
	lease.owner = pchlb_owner(pkt->choice.backend, backend->member);
	for (int i = 0; i < NAT_CLAIM_TRIES && number < 0; i++)
		number = nat_try_claim(lease.both, i);
	nat = nat_at(number);
	if (!nat)
		return PCHLB_NAT_FULL;

	set_tuple(tuple_of(nat, false), &pkt->src, &pkt->dst, pkt->ports, pkt->proto);
	set_tuple(tuple_of(nat, true), address, snat ? snat : &pkt->src,
		  (union pchlb_ports){ .source = backend->port ?: pkt->ports.dest,
				       .dest = pkt->ports.source },
		  pkt->proto);
	nat->idle = service->idle;
	nat->seen[PCHLB_FROM_CLIENT] = nat->seen[PCHLB_FROM_BACKEND] = 0;
	nat->local = hook_is_local(ctx);
	nat->client = pkt->src;
	memset(nat->routes, 0, sizeof(nat->routes));
	memset(nat->spare, 0, sizeof(nat->spare));
	nat_observe(nat, pkt, false);
	pkt->flags |= PACKET_NAT;
	pkt->nat = number;
	return PCHLB_OK;
}

PCHLB_GLOBAL enum pchlb_reason HOOKED(nat_find_port)(hook_ctx *ctx, __u32 number, bool snat)
{
	struct pchlb_nat *nat = nat_at(number);

	for (int attempt = 0; attempt < NAT_PORT_TRIES; attempt++)
		if (HOOKED(nat_try_port)(ctx, number, attempt, snat))
			return nat_link(number, false, true) ? PCHLB_OK : PCHLB_NAT_FULL;
	if (nat)
		nat->lease.expires = 0;
	return PCHLB_NO_PORT;
}

/* Makes a translation to the backend that was chosen. @source is room for this function's own use.
 */
static __always_inline enum pchlb_reason nat_open(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  union pchlb_addr *source)
{
	const union pchlb_addr *backend = address_at(pkt->choice.backend);
	enum pchlb_reason reason;
	__u32 arrival;
	bool snat;

	if (!backend)
		return PCHLB_INTERNAL;
	if (pkt->flags & PACKET_ICMP_ERROR)
		return PCHLB_NO_SERVICE;
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return PCHLB_ORPHAN_FRAGMENT;
	arrival = arrival_of(ctx, pkt);
	snat = service->translation == PCHLB_TRANSLATE_BOTH ||
	       HOOKED(is_hairpin)(ctx, &pkt->src, backend, arrival);
	if (snat)
		HOOKED(find_source)(ctx, pkt->choice.backend, arrival, source);
	reason = HOOKED(nat_create)(ctx, pkt, service, snat ? source : NULL);
	return reason ? reason : HOOKED(nat_find_port)(ctx, pkt->nat, snat);
}

#endif
