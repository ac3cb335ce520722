/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Making the translation of a new flow. */
#ifndef PCHLB_BPF_LOOKUP_NAT_OPEN_H
#define PCHLB_BPF_LOOKUP_NAT_OPEN_H

#include "balancer/core/arrival.h"
#include "lib/parse_syn.h"
#include "nat_source.h"
#include "service.h"

/* For an entry that has its backend's tuple and its kind of client. */
static __always_inline void nat_fill(struct pchlb_nat *nat, struct packet *pkt, __u32 owner,
				     __u32 idle)
{
	set_tuple(tuple_of(nat, false), &pkt->src, &pkt->dst, pkt->ports, pkt->proto);
	nat->idle = idle;
	nat->seen[PCHLB_FROM_CLIENT] = pchlb_has_handshake(pkt->proto) ? 0 : PCHLB_SEEN_BRIEF;
	nat->seen[PCHLB_FROM_BACKEND] = 0;
	nat->may_retry = false;
	nat->client = pkt->src;
	memset(nat->routes, 0, sizeof(nat->routes));
	memset(nat->datagrams, 0, sizeof(nat->datagrams));
	barrier();
	WRITE_ONCE(nat->lease.both, make_lease(owner, PCHLB_FLOW_NEW, idle).both);
	pkt->flags |= PACKET_NAT;
}

/* Fills in entry pkt->nat. @snat is the address that replaces the client's, or NULL. */
PCHLB_GLOBAL int HOOKED(nat_create)(hook_ctx *ctx, struct packet *pkt,
				    const struct pchlb_service *service,
				    const union pchlb_addr *snat)
{
	const struct pchlb_backend *backend = pkt ? backend_at(pkt->choice.backend) : NULL;
	const union pchlb_addr *address = pkt ? address_at(pkt->choice.backend) : NULL;
	struct pchlb_nat *nat = pkt ? nat_at(pkt->nat) : NULL;

	if (!service || !backend || !address || !nat)
		return 0;
	nat->client_kind = client_is_host(ctx, pkt) ? PCHLB_CLIENT_HOST : PCHLB_CLIENT_REMOTE;
	/* Linux keeps other hosts away from loopback addresses, so their packets keep the VIP. */
	if (nat->client_kind == PCHLB_CLIENT_REMOTE && pchlb_addr_is_loopback(address))
		address = &pkt->dst;
	set_tuple(tuple_of(nat, true), address, snat ? snat : &pkt->src,
		  (union pchlb_ports){ .source = backend->port ?: pkt->ports.dest,
				       .dest = pkt->ports.source },
		  pkt->proto);
	nat_fill(nat, pkt, pchlb_owner(pkt->choice.backend, backend->member), service->idle);
	return 0;
}

/* For reply/retry.h. A check must learn what its own backend says. */
PCHLB_GLOBAL int HOOKED(remember_syn)(hook_ctx *ctx, const struct packet *pkt)
{
	struct pchlb_nat *nat = pkt ? nat_at(pkt->nat) : NULL;

	if (!nat || (pkt->tcp_flags & (TCP_SYN | TCP_ACK | TCP_FIN | TCP_RST)) != TCP_SYN ||
	    pkt->flags & PACKET_FRAGMENT || hook_checked_backend(ctx))
		return 0;
	nat->syn = (struct pchlb_syn){ .has_moved = pkt->retry.has_moved, .step = pkt->retry.step };
	nat->may_retry = true;
	return HOOKED(read_syn)(ctx, pkt, &nat->syn);
}

/*
 * Gives the packet translation @number in place of the one that was made for it, unless it is -1.
 */
PCHLB_GLOBAL int nat_settle(struct packet *pkt, int number)
{
	struct pchlb_nat *nat = pkt ? nat_at(pkt->nat) : NULL;

	if (!nat)
		return 0;
	if (number != (int)pkt->nat) {
		nat->lease.expires = 0;
		nat = nat_at(number);
		if (!nat)
			return 0;
		pkt->nat = number;
		pkt->choice.backend = pchlb_backend_of(nat->lease);
	}
	return nat_observe(nat, pkt, false);
}

/* Lets the client's packets find the translation. Returns as nat_link(). */
PCHLB_GLOBAL int nat_publish(__u32 number)
{
	int found = -1;

	for (int attempt = 0; attempt < NAT_LINK_TRIES && found < 0; attempt++)
		found = nat_link(number, false, PCHLB_WORTH_HALF_CLOSED);
	return found;
}

/* Gives the translation that was made for the packet a port, and puts it into the index. */
static __always_inline enum pchlb_reason nat_finish(hook_ctx *ctx, struct packet *pkt, bool snat,
						    __be32 mask)
{
	int number = HOOKED(nat_find_port)(ctx, pkt->nat, snat, mask);
	enum pchlb_reason reason = number < 0 ? PCHLB_NO_PORT : PCHLB_NAT_FULL;

	if (number == (int)pkt->nat)
		number = nat_publish(number);
	return nat_settle(pkt, number) ? PCHLB_OK : reason;
}

/* Puts the address that replaces the client's into *source, and returns whether one must. */
static __always_inline bool needs_snat(hook_ctx *ctx, const struct packet *pkt,
				       const struct pchlb_service *service,
				       union pchlb_addr *source)
{
	const union pchlb_addr *backend = address_at(pkt->choice.backend);
	__u32 arrival;

	/* This host's own replies meet the egress program, whatever address they are for. */
	if (!backend || backend_is_this_host(pkt->choice.backend))
		return false;
	arrival = arrival_of(ctx, pkt);
	if (service->translation != PCHLB_TRANSLATE_BOTH &&
	    !HOOKED(is_hairpin)(ctx, &pkt->src, backend, arrival))
		return false;
	HOOKED(find_source)(ctx, pkt->choice.backend, arrival, source);
	avoid_vip(pkt->choice.backend, source);
	use_nat_source(service, client_is_host(ctx, pkt), source);
	return true;
}

/* nat_create() for a new entry. Returns false if there is none. */
PCHLB_GLOBAL bool HOOKED(nat_begin)(hook_ctx *ctx, struct packet *pkt,
				    const struct pchlb_service *service,
				    const union pchlb_addr *snat)
{
	int number;

	if (!pkt)
		return false;
	begin_searches(pkt->choice.backend);
	number = nat_claim();
	if (number < 0)
		return false;
	pkt->nat = number;
	HOOKED(nat_create)(ctx, pkt, service, snat);
	HOOKED(remember_syn)(ctx, pkt);
	return true;
}

/*
 * Makes a translation to the backend that was chosen. @source is room for this function's own use.
 */
static __always_inline enum pchlb_reason nat_open(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  union pchlb_addr *source)
{
	bool snat;

	if (pkt->flags & PACKET_ICMP_ERROR)
		return PCHLB_NO_SERVICE;
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return PCHLB_ORPHAN_FRAGMENT;
	snat = needs_snat(ctx, pkt, service, source);
	if (snat && !pchlb_addr_is_set(source))
		return PCHLB_NO_SOURCE;
	if (!HOOKED(nat_begin)(ctx, pkt, service, snat ? source : NULL))
		return PCHLB_NAT_FULL;
	return nat_finish(ctx, pkt, snat, nat_source_mask(service, client_is_host(ctx, pkt), snat));
}

#endif
