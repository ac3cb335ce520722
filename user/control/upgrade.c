// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "move.h"
#include "reconcile.h"
#include "store/flows/flows.h"
#include "store/store.h"
#include "swap.h"
#include "upgrade.h"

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
	if (move_keeps_translations(balancer, &services, limits))
		return 0;
	if (flows_read(balancer, &services, &flows))
		return -1;
	for_each(flow, flows.items, flows.count)
		if (pchlb_mode_is_nat(flow->service->options.mode) &&
		    flow->state == PCHLB_FLOW_ESTABLISHED)
			return fail(
				"open NAT flows would not survive another --max-nat-flows, or so low a "
				"--max-backends; drain the NAT services first");
	return 0;
}

int balancer_upgrade(struct balancer *balancer, const struct pchlb_limits *limits)
{
	bool keeps_flows = limits->flows == balancer->state->limits.flows;
	struct pchlb_limits wanted = *limits;

	if (reconcile(balancer))
		return -1;
	/* A migration may have raised it. */
	if (keeps_flows)
		wanted.flows = balancer->state->limits.flows;
	if (memcmp(&wanted, &balancer->state->limits, sizeof(wanted)) != 0)
		return move_to_new_maps(balancer, &wanted);
	return replace_programs(&balancer->survey, &balancer->maps);
}
