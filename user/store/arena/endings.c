// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "endings.h"
#include "model/placement/table.h"

static void mark(struct balancer *balancer, const struct backend *backend, bool ends_flows)
{
	struct pchlb_backend *record = &balancer->backends[backend->handle.id];

	if (record->ends_flows != ends_flows)
		record->ends_flows = ends_flows;
}

/* The flows of a service that is removed are left alone, since another may take them over. */
void endings_mark(struct balancer *balancer, const struct plan *plan)
{
	for_each(change, plan->changes, plan->count) {
		const struct service *before = change->before, *after = change->after;
		enum pchlb_pool pool;

		if (!after)
			continue;
		pool = service_pool(after);
		for_each(backend, after->backends, after->backend_count)
			mark(balancer, backend, backend_ends_flows(backend, pool));
		if (!before)
			continue;
		for_each(backend, before->backends, before->backend_count)
			if (!service_backend(after, &backend->at))
				mark(balancer, backend, true);
	}
}
