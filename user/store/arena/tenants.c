// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "directory.h"
#include "model/placement/table.h"
#include "tenants.h"

static bool is_nat(const struct service *service)
{
	return service && pchlb_mode_is_nat(service->options.mode);
}

static uint16_t tenant_of(const struct service_key *key)
{
	uint64_t rest = (uint64_t)pchlb_scope(key->proto, key->host_bits) << 32 |
			(uint32_t)key->port_min << 16 | key->port_max;

	return pch_mix(pchlb_absorb(rest, &key->vip)) >> 49 ?: 1;
}

/* The filter tells the egress program which of the host's own flows may clash with NAT's. */
static void add_backends(struct balancer *balancer, const struct service *service,
			 struct pchlb_nat_filter *filter)
{
	const struct service_key *key = &service->key;
	uint16_t only_port = key->port_min == key->port_max ? key->port_min : 0;
	enum pchlb_pool pool = service_pool(service);

	for_each(backend, service->backends, service->backend_count) {
		uint32_t bit = pchlb_nat_filter_bit(&backend->at.addr, key->proto,
						    __cpu_to_be16(backend->at.port ?: only_port));

		filter->words[bit / 64] |= 1ULL << bit % 64;
		if (backend_keeps_flows(backend, pool))
			balancer->backends[backend->handle.id].tenant = tenant_of(key);
	}
}

int tenants_prepare(struct balancer *balancer, const struct plan *plan)
{
	struct pchlb_nat_filter *filter = NULL;

	for_each(change, plan->changes, plan->count) {
		if (!is_nat(change->after))
			continue;
		filter = filter ?: map_memory(&balancer->maps, MAP_NAT_ENDS, true);
		if (!filter)
			return -1;
		add_backends(balancer, change->after, filter);
	}
	unmap_memory(&balancer->maps, MAP_NAT_ENDS, filter);
	return 0;
}

static void orphan_flows(struct balancer *balancer, const struct change *change)
{
	uint64_t *kept __free = allocate(DIV_ROUND_UP(balancer_ids(balancer), 64), sizeof(*kept));

	if (is_nat(change->after)) {
		enum pchlb_pool pool = service_pool(change->after);

		for_each(backend, change->after->backends, change->after->backend_count)
			if (backend_keeps_flows(backend, pool))
				bitmap_set(kept, backend->handle.id);
	}
	for_each(backend, change->before->backends, change->before->backend_count)
		if (!bitmap_has(kept, backend->handle.id))
			balancer->backends[backend->handle.id].tenant = 0;
}

static void count_services(struct balancer *balancer)
{
	struct entries entries __cleanup(entries_free) = directory_list(balancer);
	uint32_t count = 0;

	for_each(entry, entries.items, entries.count)
		count += entry->block->service.translation != PCHLB_TRANSLATE_NONE;
	balancer->state->nat_services = count;
}

void tenants_finish(struct balancer *balancer, const struct plan *plan)
{
	bool alters_count = false;

	for_each(change, plan->changes, plan->count) {
		if (is_nat(change->before))
			orphan_flows(balancer, change);
		alters_count |= is_nat(change->before) != is_nat(change->after);
	}
	if (alters_count)
		count_services(balancer);
}
