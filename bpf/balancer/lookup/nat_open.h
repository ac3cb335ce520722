/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Making the translation of a new flow. */
#ifndef PCHLB_BPF_LOOKUP_NAT_OPEN_H
#define PCHLB_BPF_LOOKUP_NAT_OPEN_H

#include "balancer/core/arrival.h"
#include "nat_source.h"

/* @snat is the address that replaces the client's, or NULL. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(nat_create)(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  const union pchlb_addr *snat)
{
	const struct pchlb_backend *backend = pkt ? backend_at(pkt->choice.backend) : NULL;
	const union pchlb_addr *address = pkt ? address_at(pkt->choice.backend) : NULL;
	union pchlb_lease lease;
	struct pchlb_nat *nat;
	int number = -1;

	if (!service || !backend || !address)
		return PCHLB_INTERNAL;
	if (snat && !pchlb_addr_is_set(snat))
		return PCHLB_NO_SOURCE;
	for (int i = 0; i < NAT_TRIES && number < 0; i++)
		number = nat_try_claim(i);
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
	lease.owner = pchlb_owner(pkt->choice.backend, backend->member);
	lease.expires = ticks() + nat->idle;
	WRITE_ONCE(nat->lease.both, lease.both);
	pkt->flags |= PACKET_NAT;
	pkt->nat = number;
	return PCHLB_OK;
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
		pkt->choice.backend = nat->lease.owner & PCHLB_ID_MASK;
	}
	return nat_observe(nat, pkt, false);
}

/* Lets the client's packets find the translation. Returns as nat_link(). */
PCHLB_GLOBAL int nat_publish(__u32 number)
{
	int found = -1;

	for (int attempt = 0; attempt < NAT_LINK_TRIES && found < 0; attempt++)
		found = nat_link(number, false, NAT_HALF_CLOSED);
	return found;
}

/*
 * Makes a translation to the backend that was chosen. @source is room for this function's own use.
 */
static __always_inline enum pchlb_reason nat_open(hook_ctx *ctx, struct packet *pkt,
						  const struct pchlb_service *service,
						  union pchlb_addr *source)
{
	const union pchlb_addr *backend = address_at(pkt->choice.backend);
	enum pchlb_reason reason;
	__u32 arrival;
	bool snat;
	int number;

	if (!backend)
		return PCHLB_INTERNAL;
	if (pkt->flags & PACKET_ICMP_ERROR)
		return PCHLB_NO_SERVICE;
	if (pkt->flags & PACKET_LATER_FRAGMENT)
		return PCHLB_ORPHAN_FRAGMENT;
	arrival = arrival_of(ctx, pkt);
	/* This host's own replies meet the egress program, whatever address they are for. */
	snat = !backend_is_this_host(pkt->choice.backend) &&
	       (service->translation == PCHLB_TRANSLATE_BOTH ||
		HOOKED(is_hairpin)(ctx, &pkt->src, backend, arrival));
	if (snat) {
		HOOKED(find_source)(ctx, pkt->choice.backend, arrival, source);
		HOOKED(use_nat_source)(ctx, service, source);
	}
	reason = HOOKED(nat_create)(ctx, pkt, service, snat ? source : NULL);
	if (reason)
		return reason;
	number = HOOKED(nat_find_port)(ctx, pkt->nat, snat,
				       HOOKED(nat_source_mask)(ctx, service, snat));
	reason = number < 0 ? PCHLB_NO_PORT : PCHLB_NAT_FULL;
	if (number == (int)pkt->nat)
		number = nat_publish(number);
	return nat_settle(pkt, number) ? PCHLB_OK : reason;
}

#endif
