// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "forwarding.h"
#include "path.h"
#include "reconcile.h"
#include "update.h"
#include "upgrade.h"

struct findings {
	size_t unreachable;
	bool nat, egress;
	bool families[2]; /* indexed by "is IPv4" */
};

static void examine(const struct balancer *balancer, struct service *service, bool all,
		    struct findings *findings)
{
	findings->nat |= pchlb_mode_is_nat(service->options.mode);
	findings->egress |= findings->nat || check_of(service)->via == VIA_VIP;
	paths_resolve(balancer, service, all, &findings->unreachable);
	for_each(backend, service->backends, service->backend_count)
		findings->families[pchlb_addr_is_v4(&backend->at.addr)] = true;
}

int services_update(struct balancer *balancer, const struct plan *plan, struct service *renewed,
		    size_t count)
{
	struct findings findings = {};

	if (store_check(balancer, plan))
		return -1;
	for_each(service, renewed, count)
		examine(balancer, service, true, &findings);
	for_each(change, plan->changes, plan->count)
		if (!count && change->after)
			examine(balancer, change->after, false, &findings);
	if (findings.unreachable > PATH_WARNINGS)
		warn("%zu backends in all cannot be reached", findings.unreachable);
	if (balancer->access != WRITE)
		return 0;

	if (reconcile(balancer) || (findings.nat && upgrade_for_nat(balancer)))
		return -1;
	if (findings.egress && !balancer->state->egress) {
		balancer->state->egress = true;
		if (reconcile(balancer))
			return -1;
	}
	for (int v4 = false; v4 <= true; v4++)
		if (findings.families[v4])
			forwarding_ensure(balancer, v4);
	if (store_commit(balancer, plan))
		return -1;
	for_each(service, renewed, count)
		store_sources(balancer, service);
	return 0;
}
