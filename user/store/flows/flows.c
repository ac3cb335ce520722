// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "flows.h"
#include "model/placement/table.h"
#include "model/service/addresses.h"

const char *const flow_state_names[] = {
	[PCHLB_FLOW_NEW] = "new",
	[PCHLB_FLOW_ESTABLISHED] = "established",
	[PCHLB_FLOW_CLOSING] = "closing",
	[PCHLB_FLOW_RESET] = "closing",
	[PCHLB_FLOW_HALF_OPEN] = "half-open",
};

struct owner {
	const struct service *service;
	const struct backend *backend;
};

struct reading {
	struct tables tables;
	struct owner *by_id;
	struct known_flows *flows;
};

static void reading_close(struct reading *reading)
{
	tables_close(&reading->tables);
	free(reading->by_id);
}

/* False if the lease has expired, or its backend is none of those that are being read. */
static bool describe(const struct reading *reading, union pchlb_lease lease,
		     struct known_flow *flow)
{
	const struct clock *clock = &reading->tables.clock;
	const struct owner *owner;

	if (lease.expires <= clock->ticks)
		return false;
	owner = &reading->by_id[tables_owner_id(&reading->tables, lease)];
	*flow = (struct known_flow){ owner->service, owner->backend,
				     .state = pchlb_state_of(lease.owner),
				     .left = ticks_to_ms(clock->hz, lease.expires - clock->ticks) };
	return owner->backend;
}

/* Its last packet gave it a lease of @granted milliseconds. */
static void add_flow(const struct reading *reading, struct known_flow *flow, uint64_t granted)
{
	flow->idle = granted - min(granted, flow->left);
	*append(reading->flows->items, reading->flows->count) = *flow;
}

static void add_handshake(const struct reading *reading, struct known_flow *flow)
{
	flow->state = PCHLB_FLOW_HALF_OPEN;
	add_flow(reading, flow, min(service_idle(flow->service), PCHLB_HALF_OPEN_SECONDS * SECOND));
}

static void name_client(struct known_flow *flow, const struct tables *tables,
			enum pchlb_flow_table table, size_t number, uint64_t tag)
{
	const struct service_key naming = service_key_in(flow->service, table), *key = &naming;
	struct flow_name name;
	bool named = tables_name(tables, table, number, tag, key, &name);

	flow->client = (struct endpoint){ name.client, ntohs(name.ports.source) };
	if (!flow->is_client && (named || !key->host_bits))
		flow->vip = (struct endpoint){ name.vip, ntohs(name.ports.dest) };
	flow->has_fingerprint = !pchlb_addr_is_v4(&key->vip);
	flow->fingerprint = tag >> 32 ^ balancer_flow_salt(tables->balancer, key,
							   flow->is_client ? NULL : &name.vip);
}

/* Entries stay behind when a service stops using their table. */
static bool belongs_in(const struct service *service, enum pchlb_flow_table table)
{
	return service_uses_table(service, present_table(table)) ||
	       (table == PCHLB_FLOW_TABLE && service->options.flows == PCHLB_FLOWS_SECOND_CHANCE);
}

static void add_entries(const struct reading *reading, enum pchlb_flow_table kind)
{
	const struct flow_table *table = &reading->tables.of[kind];
	struct known_flow flow;

	for (size_t i = 0; i < table->count; i++) {
		struct pchlb_flow entry = tables_entry(&reading->tables, kind, i);
		union pchlb_lease lease = entry.lease;
		uint64_t idle;

		if (!describe(reading, lease, &flow) || !belongs_in(flow.service, kind))
			continue;
		flow.is_client = kind == PCHLB_CLIENT_TABLE;
		idle = flow.is_client ? flow.service->options.persistence :
					service_idle(flow.service);
		if (pchlb_is_handshake(lease)) {
			add_handshake(reading, &flow);
			continue;
		}
		/* Unlike a new one, it cannot lose its entry. */
		if (lease.owner & PCHLB_PINNED && flow.state == PCHLB_FLOW_NEW)
			flow.state = PCHLB_FLOW_ESTABLISHED;
		name_client(&flow, &reading->tables, kind, i, entry.tag);
		add_flow(reading, &flow,
			 pchlb_is_closed(lease) ? PCHLB_CLOSING_SECONDS * SECOND : idle);
	}
}

static void add_handshakes(const struct reading *reading)
{
	struct known_flow flow;

	for_each(syn, reading->tables.syns, PCHLB_SYNS)
		if (describe(reading, syn->lease, &flow) &&
		    belongs_in(flow.service, PCHLB_FLOW_TABLE))
			add_handshake(reading, &flow);
}

static void add_translations(const struct reading *reading)
{
	struct known_flow flow;

	for (size_t i = 0; i < reading->tables.nat_count; i++) {
		const struct pchlb_nat *nat = tables_nat(&reading->tables, i);
		const struct pchlb_tuple *tuple = &nat->tuples[PCHLB_FROM_CLIENT];
		uint64_t granted = 0;

		if (!describe(reading, nat->lease, &flow) ||
		    !pchlb_mode_is_nat(flow.service->options.mode))
			continue;
		if (pchlb_has_handshake(flow.service->key.proto)) {
			granted =
				pchlb_nat_seconds(nat->seen[0], nat->seen[1], flow.state) * SECOND;
			if (flow.state == PCHLB_FLOW_NEW)
				flow.state = PCHLB_FLOW_HALF_OPEN;
		}
		flow.client = (struct endpoint){ tuple->src, ntohs(tuple->ports.source) };
		flow.vip = (struct endpoint){ tuple->dst, ntohs(tuple->ports.dest) };
		add_flow(reading, &flow, granted ?: service_idle(flow.service));
	}
}

int flows_read(const struct balancer *balancer, const struct services *services,
	       struct known_flows *flows)
{
	struct reading reading __cleanup(reading_close) = {
		.by_id = allocate(balancer_ids(balancer), sizeof(struct owner)),
		.flows = flows,
	};

	if (tables_open(&reading.tables, balancer, false))
		return -1;
	for_each(service, services->items, services->count) {
		enum pchlb_pool pool = service_pool(service);

		for_each(backend, service->backends, service->backend_count)
			if (backend_keeps_flows(backend, pool))
				reading.by_id[backend->handle.id] =
					(struct owner){ service, backend };
	}
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++)
		if (table != PCHLB_QUIC_TABLE)
			add_entries(&reading, table);
	add_handshakes(&reading);
	add_translations(&reading);
	return 0;
}

void known_flows_free(struct known_flows *flows)
{
	free(flows->items);
	*flows = (struct known_flows){};
}

bool flow_is_open(const struct known_flow *flow)
{
	return flow->state <= PCHLB_FLOW_ESTABLISHED || flow->idle < PCHLB_QUIET_SECONDS * SECOND;
}

/* A persistent client's entry may name the backend as another address of the service has it. */
static bool is_backend(const struct balancer *balancer, uint32_t id, const struct backend *backend,
		       bool may_be_shared)
{
	struct endpoint at = { balancer_addresses(balancer)[id],
			       ntohs(balancer->backends[id].port) };

	return backend->handle.id == id || (may_be_shared && !endpoint_compare(&at, &backend->at));
}

static const struct backend *backend_by_tag(const struct tables *tables,
					    const struct service *service,
					    enum pchlb_flow_table table, uint64_t tag)
{
	const struct pchlb_flow *entry = tables_find(tables, table, tag);
	const struct clock *clock = &tables->clock;
	union pchlb_lease lease = entry ? pchlb_own_lease(entry, tag) : (union pchlb_lease){};
	uint32_t idle = ms_to_ticks(clock->hz, service_idle(service)) + 1, id;

	if (!service_uses_table(service, present_table(table)) ||
	    !pchlb_still_routes(lease, idle, clock->ticks, clock->hz))
		return NULL;
	id = tables_owner_id(tables, lease);
	for_each(backend, service->backends, id ? service->backend_count : 0)
		if (is_backend(tables->balancer, id, backend,
			       table == PCHLB_CLIENT_TABLE && service->options.lead) &&
		    service_keeps_flows_on(service, backend))
			return backend;
	return NULL;
}

const struct backend *flows_backend_of(const struct tables *tables, const struct service *service,
				       const struct endpoint *client, const struct endpoint *vip)
{
	struct flow_name name = { client->addr,
				  vip->addr,
				  { .source = htons(client->port), .dest = htons(vip->port) } };
	uint64_t tag = tables_tag(tables, PCHLB_FLOW_TABLE, &service->key, &name);

	return backend_by_tag(tables, service, PCHLB_MOVED_TABLE, tag) ?:
		       backend_by_tag(tables, service, PCHLB_FLOW_TABLE, tag);
}

const struct backend *flows_backend_of_client(const struct tables *tables,
					      const struct service *service,
					      const union pchlb_addr *client)
{
	struct service_key key = service_key_in(service, PCHLB_CLIENT_TABLE);
	struct flow_name name = { service_client(service, client) };
	const struct backend *backend =
		backend_by_tag(tables, service, PCHLB_CLIENT_TABLE,
			       tables_tag(tables, PCHLB_CLIENT_TABLE, &key, &name));

	if (backend && backend->options.backup && service_pool(service) == PCHLB_POOL_ORDINARY)
		return NULL;
	return backend;
}
