/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing the address and the port from which a backend sees a client come. */
#ifndef PCHLB_BPF_LOOKUP_NAT_SOURCE_H
#define PCHLB_BPF_LOOKUP_NAT_SOURCE_H

#include "lib/fib.h"
#include "lib/socket.h"
#include "nat_claim.h"

/*
 * Some ports are a last resort. They cover the host's own range, as far as their number allows, so
 * that few of its connections have to be moved. And each service leaves half of them to the others.
 */
#define MIN_LAST_RESORT 8192
#define MAX_LAST_RESORT 32768
#define FIRST_LAST_RESORT_ATTEMPT 16

/* In host order. */
PCHLB_GLOBAL __u32 nth_port(__u32 choice, bool is_last_resort)
{
	__u32 count = min(max(state.host_port_max + 1 - state.host_port_min, MIN_LAST_RESORT),
			  MAX_LAST_RESORT);
	__u32 first = min(max(state.host_port_min, PCHLB_FIRST_NAT_PORT), IP_MAX_LEN + 1 - count);
	__u32 port = PCHLB_FIRST_NAT_PORT + choice % (PCHLB_NAT_PORTS - count);

	if (is_last_resort)
		return first + choice % count;
	return port < first ? port : port + count;
}

PCHLB_GLOBAL __u32 random_port(__u32 attempt)
{
	__u32 port;

	if (attempt >= FIRST_LAST_RESORT_ATTEMPT && attempt % 2) {
		port = nth_port(bpf_get_prandom_u32(), true);
		if (!is_barred(port, PCHLB_BARRED_PORTS))
			return port;
	}
	return nth_port(bpf_get_prandom_u32(), false);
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

/* A client gets the same one of the nat-source addresses, unless its first port there is taken. */
PCHLB_GLOBAL int vary_source(__u32 number, __u32 attempt, __be32 mask)
{
	struct pchlb_nat *nat = nat_at(number);
	__be32 *word;
	__u32 choice;

	if (!nat || !mask)
		return 0;
	choice = attempt ? bpf_get_prandom_u32() :
			   (__u32)pchlb_absorb(state.secret, &tuple_of(nat, false)->src);
	word = &tuple_of(nat, true)->dst.words[3];
	*word = (*word & ~mask) | (choice & mask);
	return 0;
}

/*
 * Gives translation @number a source to try. A client whose address is kept first tries its own
 * port. Returns the translation of another flow that has this source, or -1.
 */
PCHLB_GLOBAL int propose_source(__u32 number, __u32 attempt, bool snat, __be32 mask)
{
	struct pchlb_nat *nat = nat_at(number), *other;
	int holder;

	if (!nat)
		return -1;
	if (snat || attempt) {
		vary_source(number, attempt, mask);
		tuple_of(nat, true)->ports.dest = bpf_htons(
			attempt ? random_port(attempt) : nth_port(first_choice(nat), false));
	}
	holder = nat_holder(tuple_of(nat, true));
	other = nat_at(holder);
	return other && other != nat && !is_twin(other, nat) ? holder : -1;
}

/*
 * Gives translation @number the source of @victim, unless that is -1. The victim's entry may be
 * another flow's by now, but the index decides who gets a source.
 */
PCHLB_GLOBAL bool inherit_source(__u32 number, int victim, __be32 mask)
{
	struct pchlb_nat *nat = nat_at(number), *other = nat_at(victim);
	struct pchlb_tuple *reply;

	if (!nat || !other)
		return false;
	reply = tuple_of(nat, true);
	reply->ports.dest = tuple_of(other, true)->ports.dest;
	reply->dst.words[3] ^= (reply->dst.words[3] ^ tuple_of(other, true)->dst.words[3]) & mask;
	return true;
}

/* Whether a socket of this host would get the replies. The client's own socket does not count. */
PCHLB_GLOBAL bool HOOKED(source_has_socket)(hook_ctx *ctx, __u32 number, __u32 attempt, bool snat)
{
	struct pchlb_nat *nat = nat_at(number);
	const struct pchlb_tuple *reply;

	if (!nat || !(snat || (attempt && nat->client_kind)))
		return false;
	reply = tuple_of(nat, true);
	return has_socket(ctx, &reply->src, &reply->dst, reply->ports, reply->proto);
}

/* Returns as nat_link(). */
PCHLB_GLOBAL int HOOKED(nat_try_port)(hook_ctx *ctx, __u32 number, __u32 attempt, bool snat,
				      __be32 mask)
{
	int holder = propose_source(number, attempt, snat, mask);

	if (holder >= 0) {
		consider(holder, PCHLB_NAT_PORT, attempt);
		if (!inherit_source(number, evict(attempt, PCHLB_NAT_PORT, 0), mask))
			return -1;
	}
	if (HOOKED(source_has_socket)(ctx, number, attempt, snat))
		return -1;
	return nat_link(number, true, PCHLB_WORTH_NOTHING);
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

/*
 * NULL if SNAT takes this host's address. It does for the host's own connections, which include its
 * health checks, because replies to a nat-source may go to a peer.
 */
static __always_inline const struct pchlb_nat_source *
nat_source_of(const struct pchlb_service *service, bool is_from_host)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;

	if (!affinity || !affinity->nat_source || is_from_host)
		return NULL;
	return (const void *)line_at(service->line + affinity->nat_source);
}

/* Puts the first address of the nat-source, if there is one, in place of *source. */
PCHLB_GLOBAL int use_nat_source(const struct pchlb_service *service, bool is_from_host,
				union pchlb_addr *source)
{
	const struct pchlb_nat_source *prefix = nat_source_of(service, is_from_host);

	if (prefix && source)
		*source = prefix->first;
	return 0;
}

/* The bits that may vary in the address that use_nat_source() gives. */
PCHLB_GLOBAL __be32 nat_source_mask(const struct pchlb_service *service, bool is_from_host,
				    bool snat)
{
	const struct pchlb_nat_source *prefix = nat_source_of(service, is_from_host);

	return prefix && snat ? prefix->mask : 0;
}

/* @mask has the bits of the source address that may vary. Returns as nat_link(). */
PCHLB_GLOBAL int HOOKED(nat_find_port)(hook_ctx *ctx, __u32 number, bool snat, __be32 mask)
{
	int found = -1;

	for (int attempt = 0; attempt < PCHLB_NAT_TRIES && found < 0; attempt++)
		found = HOOKED(nat_try_port)(ctx, number, attempt, snat, mask);
	if (found < 0)
		note_shortage(PCHLB_NAT_PORT, true);
	return found;
}

#endif
