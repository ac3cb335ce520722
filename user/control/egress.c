// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "egress.h"
#include "sys/route.h"

static bool checks_via_vip(const struct service *service)
{
	return service && service_checks_via_vip(service);
}

int egress_check_plan(const struct survey *survey, const struct plan *plan)
{
	for_each(change, plan->changes, plan->count) {
		const struct link *link;
		struct path path;

		if (!checks_via_vip(change->after) || checks_via_vip(change->before) ||
		    !route_get(&change->after->key.vip, &path))
			continue;
		link = link_by_index(&survey->links, path.ifindex);
		if (link && hook_check_egress(link))
			return fail_in("%s cannot be checked via its VIP",
				       service_key_text(&change->after->key).s);
	}
	return 0;
}

void egress_warn(const struct link *link)
{
	if (hook_check_egress(link))
		warn("this host's own clients cannot reach a VIP by way of %s: %s", link->name,
		     failure());
}

void egress_warn_all(const struct survey *survey)
{
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == ROLE_BALANCER)
			egress_warn(attachment->link);
}
