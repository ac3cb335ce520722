// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "move.h"
#include "reconcile.h"
#include "store/flows/flows.h"
#include "store/flows/nat_growth.h"
#include "store/store.h"
#include "swap.h"
#include "upgrade.h"

/* Any other change of max-nat-flows takes a new table. */
static bool grows_in_place(const struct balancer *balancer, const struct services *services,
			   const struct pchlb_limits *limits)
{
	struct pchlb_limits same_table = *limits;

	same_table.nat_flows = balancer->state->limits.nat_flows;
	return limits->nat_flows > balancer->state->nat_size &&
	       limits->nat_flows <= nat_growth_limit(balancer) &&
	       move_keeps_translations(balancer, services, &same_table);
}

int upgrade_check(const struct balancer *balancer, const struct pchlb_limits *limits)
{
	struct usage usage = store_usage(balancer);
	struct services services __cleanup(services_free) = {};
	struct known_flows flows __cleanup(known_flows_free) = {};

	if (check_usage(&usage, limits, true))
		return -1;
	if (!balancer->state->nat_size)
		return 0;
	services = store_read_all(balancer);
	if (move_keeps_translations(balancer, &services, limits) ||
	    grows_in_place(balancer, &services, limits))
		return 0;
	if (flows_read(balancer, &services, &flows))
		return -1;
	for_each(flow, flows.items, flows.count)
		if (pchlb_mode_is_nat(flow->service->options.mode) &&
		    flow->state == PCHLB_FLOW_ESTABLISHED)
			return fail(
				"open NAT flows would not survive a --max-nat-flows outside %u to %u, or so "
				"low a --max-backends; drain the NAT services first",
				balancer->state->nat_size, nat_growth_limit(balancer));
	return 0;
}

int balancer_upgrade(struct balancer *balancer, const struct pchlb_limits *limits)
{
	bool keeps_flows = limits->flows == balancer->state->limits.flows;
	struct services services __cleanup(services_free) = {};
	struct pchlb_limits wanted = *limits;
	bool grows;

	if (reconcile(balancer))
		return -1;
	/* A migration may have raised it. */
	if (keeps_flows)
		wanted.flows = balancer->state->limits.flows;
	services = store_read_all(balancer);
	grows = grows_in_place(balancer, &services, &wanted);
	if (grows)
		wanted.nat_flows = balancer->state->limits.nat_flows;
	if (memcmp(&wanted, &balancer->state->limits, sizeof(wanted)) != 0 ?
		    move_to_new_maps(balancer, &wanted) :
		    replace_programs(&balancer->survey, &balancer->maps))
		return -1;
	if (grows && nat_grow(balancer, limits->nat_flows))
		return -1;
	return store_recount(balancer);
}
