// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/service/addresses.h"
#include "store/arena/watches.h"
#include "store/flows/connections.h"
#include "view.h"

int view_read(struct view *view, const struct balancer *balancer, const struct service_key *key)
{
	if (store_read_some(balancer, key, &view->services) ||
	    watches_read(balancer, view->services.items, view->services.count))
		return -1;
	view->whole = !key;
	view->withdrawn = balancer->state->withdrawn;
	view->interfaces = balancer_interfaces(balancer);
	view->limits = balancer->state->limits;
	view->daemon = daemon_absence(balancer, &view->services);
	view->usage = store_usage(balancer);
	if (traffic_judge(balancer, &view->services))
		return -1;
	for_each(service, view->services.items, view->services.count)
		for_each(backend, service->backends, service->backend_count)
			backend->recent_packets =
				(uint32_t)backend->traffic.of[PCHLB_FROM_CLIENT].packets -
				backend->earlier_packets;
	return stats_read(&balancer->maps, &view->stats);
}

int view_add_nat_load(struct view *view, struct balancer *balancer)
{
	balancer_unlock(balancer);
	return nat_load_read(balancer, &view->services, &view->nat);
}

int view_add_connections(struct view *view, struct balancer *balancer)
{
	balancer_unlock(balancer);
	if (connections_count(balancer, &view->services))
		return -1;
	services_join(&view->services);
	return 0;
}

void view_free(struct view *view)
{
	interfaces_free(&view->interfaces);
	services_free(&view->services);
	*view = (struct view){};
}
