/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing the address and the port from which a backend sees a client come. */
#ifndef PCHLB_BPF_LOOKUP_NAT_SOURCE_H
#define PCHLB_BPF_LOOKUP_NAT_SOURCE_H

#include "lib/fib.h"
#include "lib/socket.h"
#include "nat_claim.h"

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
 * A client whose address is kept also keeps its port, if no other flow has that. Returns as
 * nat_link().
 */
PCHLB_GLOBAL int HOOKED(nat_try_port)(hook_ctx *ctx, __u32 number, __u32 attempt, bool snat,
				      __be32 mask)
{
	struct pchlb_nat *nat = nat_at(number);
	struct pchlb_tuple *reply;

	if (!nat)
		return -1;
	reply = tuple_of(nat, true);
	if (snat || attempt) {
		vary_source(number, attempt, mask);
		reply->ports.dest = spare_port(attempt ? bpf_get_prandom_u32() : first_choice(nat));
		if ((snat || nat->local) &&
		    has_socket(ctx, &reply->src, &reply->dst, reply->ports, reply->proto))
			return -1;
	}
	return nat_link(number, true, worth_taking(attempt));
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
nat_source_of(hook_ctx *ctx, const struct pchlb_service *service)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;

	if (!affinity || !affinity->nat_source || hook_is_local(ctx))
		return NULL;
	return (const void *)line_at(service->line + affinity->nat_source);
}

/* Puts the first address of the nat-source, if there is one, in place of *source. */
PCHLB_GLOBAL int HOOKED(use_nat_source)(hook_ctx *ctx, const struct pchlb_service *service,
					union pchlb_addr *source)
{
	const struct pchlb_nat_source *prefix = nat_source_of(ctx, service);

	if (prefix && source)
		*source = prefix->first;
	return 0;
}

/* The bits that may vary in the address that use_nat_source() gives. */
PCHLB_GLOBAL __be32 HOOKED(nat_source_mask)(hook_ctx *ctx, const struct pchlb_service *service,
					    bool snat)
{
	const struct pchlb_nat_source *prefix = nat_source_of(ctx, service);

	return prefix && snat ? prefix->mask : 0;
}

/* @mask has the bits of the source address that may vary. Returns as nat_link(). */
PCHLB_GLOBAL int HOOKED(nat_find_port)(hook_ctx *ctx, __u32 number, bool snat, __be32 mask)
{
	int found = -1;

	for (int attempt = 0; attempt < NAT_TRIES && found < 0; attempt++)
		found = HOOKED(nat_try_port)(ctx, number, attempt, snat, mask);
	return found;
}

#endif
