// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "connections.h"
#include "model/placement/table.h"
#include "tables.h"

/* Entries stay behind when a service changes its mode, so each backend has only one kind. */
struct counter {
	uint32_t *of_kind[2]; /* indexed by "is NAT" */
};

static void count(const struct tables *tables, const struct counter *by_id, union pchlb_lease lease,
		  const struct pchlb_nat *nat)
{
	uint32_t *connections;

	if (pchlb_standing_of(lease, nat && pchlb_has_handshake(nat->tuples->proto),
			      tables->clock.ticks) != PCHLB_OPEN)
		return;
	connections = by_id[tables_owner_id(tables, lease)].of_kind[nat != NULL];
	if (connections)
		++*connections;
}

int connections_count(const struct balancer *balancer, struct services *services)
{
	struct counter *by_id __free = allocate(balancer_ids(balancer), sizeof(*by_id));
	struct tables tables __cleanup(tables_close) = {};
	const struct flow_table *flows = &tables.of[PCHLB_FLOW_TABLE];
	bool has_kind[2] = {};

	for_each(service, services->items, services->count) {
		bool is_nat = pchlb_mode_is_nat(service->options.mode);
		enum pchlb_pool pool = service_pool(service);

		if (!service_records_flows(service))
			continue;
		has_kind[is_nat] = true;
		for_each(backend, service->backends, service->backend_count)
			if (backend_keeps_flows(backend, pool))
				by_id[backend->handle.id].of_kind[is_nat] = &backend->connections;
	}
	if (tables_open(&tables, balancer, false))
		return -1;
	for (size_t i = 0; has_kind[false] && i < flows->count; i++)
		if (flows->flows[i].lease.expires > tables.clock.ticks)
			count(&tables, by_id, tables_entry(&tables, PCHLB_FLOW_TABLE, i).lease,
			      NULL);
	for (uint32_t i = 0; has_kind[true] && i < tables.nat_count; i++)
		count(&tables, by_id, tables_nat(&tables, i)->lease, tables_nat(&tables, i));
	return 0;
}
