// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "nat_load.h"
#include "tables.h"

const char *const shortage_effects[] = {
	[HAS_EVICTED] = "handshakes, waiting queries or half-closed flows gave way",
	[HAS_DROPPED] = "new flows were dropped",
};

static bool is_lately(const struct clock *clock, uint32_t tick)
{
	return tick && tick + ms_to_ticks(clock->hz, SHORTAGE_MINUTES * MINUTE) > clock->ticks;
}

static enum shortage shortage_of(const struct clock *clock, struct pchlb_shortage shortage)
{
	if (is_lately(clock, shortage.dropped))
		return HAS_DROPPED;
	return is_lately(clock, shortage.evicted) ? HAS_EVICTED : NO_SHORTAGE;
}

/* 0 for a backend that takes a range, since each of its ports has source ports of its own. */
static double source_ports(const struct service *service, const struct backend *backend)
{
	const struct prefix *source = service_nat_source(service);
	uint32_t host_bits = source ? min(128U - source->bits, 32U) : 0;

	if (!backend->at.port && service->key.port_min != service->key.port_max)
		return 0;
	return (double)PCHLB_NAT_PORTS * (double)(1ULL << host_bits);
}

static void count_needed(const struct tables *tables, uint32_t *ports, struct nat_load *load)
{
	for (uint32_t i = 0; i < tables->nat_count; i++) {
		struct pchlb_sample sample = tables_sample(tables, i);

		if (!pchlb_is_needed(sample.worth))
			continue;
		load->needed++;
		ports[tables_owner_id(tables, sample.lease)] +=
			!pchlb_nat_keeps_address(tables_nat(tables, i));
	}
}

int nat_load_read(const struct balancer *balancer, struct services *services, struct nat_load *load)
{
	struct tables tables __cleanup(tables_close) = {};
	uint32_t *ports __free = NULL;

	*load = (struct nat_load){ .limit = balancer->state->nat_size };
	if (!load->limit)
		return 0;
	if (tables_open(&tables, balancer, false))
		return -1;
	for (int i = 0; i < PCHLB_NAT_RESOURCES; i++)
		load->shortages[i] = shortage_of(&tables.clock, balancer->state->shortages[i]);
	ports = allocate(balancer_ids(balancer), sizeof(*ports));
	count_needed(&tables, ports, load);
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			if (source_ports(service, backend))
				backend->port_load =
					ports[backend->handle.id] / source_ports(service, backend);
	return 0;
}
