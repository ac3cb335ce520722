// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "source.h"

void source_choice_free(struct source_choice *choice)
{
	entries_free(&choice->stored);
	free(choice->planned);
	host_addresses_free(&choice->own);
}

static void read_keys(struct source_choice *choice)
{
	const struct plan *plan = choice->plan ?: &(struct plan){};

	if (choice->balancer)
		choice->stored = directory_list(choice->balancer);
	for_each(change, plan->changes, plan->count)
		if (change->after)
			*append(choice->planned, choice->planned_count) = change->after->key;
	choice->has_keys = true;
}

static bool is_vip(struct source_choice *choice, const union pchlb_addr *addr)
{
	const struct endpoint at = { *addr };

	if (!choice->has_keys)
		read_keys(choice);
	return (choice->services && services_match(choice->services, &at, 0)) ||
	       service_key_match((const void *)choice->stored.items, choice->stored.count,
				 sizeof(struct entry), &at, 0) ||
	       service_key_match(choice->planned, choice->planned_count, sizeof(*choice->planned),
				 &at, 0);
}

/* An address in the subnet of the VIP is the best, since the same hosts can reach it. */
bool source_avoid_vip(struct source_choice *choice, struct path *path)
{
	const union pchlb_addr vip = path->source;

	if (path->local || !path_has_source(path) || !is_vip(choice, &vip))
		return false;
	if (!choice->has_addresses)
		choice->has_addresses = !host_addresses_read(&choice->own);
	for_each(own, choice->own.items, choice->own.count) {
		struct prefix subnet = { pchlb_addr_network(&own->addr, 128 - own->bits),
					 own->bits };

		if (own->ifindex != path->ifindex || addr_family(&own->addr) != addr_family(&vip) ||
		    is_vip(choice, &own->addr))
			continue;
		path->source = own->addr;
		if (prefix_has(&subnet, &vip))
			break;
	}
	return !pchlb_addr_equal(&path->source, &vip);
}
