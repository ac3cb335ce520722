// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "store/arena/watches.h"
#include "store/counters/syn_runs.h"
#include "view.h"

static int read_traffic(const struct balancer *balancer, struct services *services)
{
	TRAFFIC_READER(reader, balancer);

	for_each(service, services->items, services->count) {
		for_each(backend, service->backends, service->backend_count) {
			if (traffic_read(&reader, backend->handle.id, &backend->traffic))
				return -1;
			traffic_add(&service->traffic, &backend->traffic);
		}
	}
	return 0;
}

int view_read(struct view *view, const struct balancer *balancer, const struct service_key *key)
{
	if (store_read_some(balancer, key, &view->services) ||
	    watches_read(balancer, view->services.items, view->services.count))
		return -1;
	view->whole = !key;
	view->withdrawn = balancer->state->withdrawn;
	view->interfaces = balancer_interfaces(balancer);
	view->limits = balancer->state->limits;
	view->usage = store_usage(balancer);
	if (read_traffic(balancer, &view->services) || syn_runs_judge(balancer, &view->services))
		return -1;
	return stats_read(&balancer->maps, &view->stats);
}

void view_free(struct view *view)
{
	interfaces_free(&view->interfaces);
	services_free(&view->services);
	*view = (struct view){};
}
