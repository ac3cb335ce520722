// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "abi/nat.h"
#include "clock.h"
#include "flows.h"

#define QUIET (2 * SECOND)

const char *const flow_state_names[] = { "new", "established", "closing", "half-open" };

/* A balancer's two tables, in memory. */
struct tables {
	const struct balancer *balancer;
	struct pchlb_flow *flows;
	struct pchlb_syn *syns;
	size_t count;
	struct clock clock;
};

static int tables_open(struct tables *tables, const struct balancer *balancer, bool writable)
{
	tables->balancer = balancer;
	tables->count = (size_t)PCHLB_FLOW_LINES(balancer->state->limits.flows) * PCHLB_LINE_FLOWS;
	tables->flows = map_memory(&balancer->maps, MAP_FLOWS, writable);
	tables->syns = map_memory(&balancer->maps, MAP_SYNS, writable);
	return tables->flows && tables->syns ? clock_read(balancer, &tables->clock) : -1;
}

static void tables_close(struct tables *tables)
{
	if (!tables->balancer)
		return;
	unmap_memory(&tables->balancer->maps, MAP_FLOWS, tables->flows);
	unmap_memory(&tables->balancer->maps, MAP_SYNS, tables->syns);
}

/* The id of a lease's backend, or 0 if the lease has expired or the id has changed hands. */
static uint32_t holder(const struct tables *tables, union pchlb_lease lease)
{
	const struct balancer *balancer = tables->balancer;
	uint32_t id = lease.owner & PCHLB_ID_MASK;

	if (lease.expires <= tables->clock.ticks || id >= balancer_ids(balancer) ||
	    pchlb_owner(id, balancer->backends[id].member) != (lease.owner & PCHLB_OWNER_MASK))
		return 0;
	return id;
}

struct holding {
	const struct service *service;
	const struct backend *backend;
};

static struct known_flow *add_flow(struct known_flows *flows, const struct tables *tables,
				   const struct holding *by_id, union pchlb_lease lease, bool nat)
{
	const struct holding *holding = &by_id[holder(tables, lease)];
	struct known_flow flow = { holding->service, holding->backend,
				   .state = lease.owner >> PCHLB_STATE_SHIFT };
	uint64_t granted;

	if (!flow.backend || pchlb_mode_is_nat(flow.service->options.mode) != nat)
		return NULL;
	if (nat && flow.state == PCHLB_FLOW_NEW && pchlb_has_handshake(flow.service->key.proto))
		flow.state = PCHLB_FLOW_HALF_OPEN;
	granted = flow.state == PCHLB_FLOW_CLOSING ?
			  (nat ? PCHLB_CLOSED_SECONDS : PCHLB_CLOSING_SECONDS) * SECOND :
		  flow.state == PCHLB_FLOW_HALF_OPEN ? PCHLB_HALF_OPEN_SECONDS * SECOND :
						       service_idle(flow.service);
	flow.left = ticks_to_ms(tables->clock.hz, lease.expires - tables->clock.ticks);
	flow.idle = granted - min(granted, flow.left);
	*append(flows->items, flows->count) = flow;
	return &flows->items[flows->count - 1];
}

static void name_client(struct known_flow *flow, uint64_t tag)
{
	const struct service_key *key = &flow->service->key;
	uint32_t name = tag >> 32 ^ pchlb_flow_salt(&key->vip, key->proto);
	union pchlb_ports ports = { .both = tag };

	if (pchlb_addr_is_v4(&key->vip))
		pchlb_addr_set_v4(&flow->client.addr, name);
	else
		flow->fingerprint = name;
	flow->client.port = ntohs(ports.source);
	flow->port = ntohs(ports.dest);
}

static int add_translations(struct known_flows *flows, const struct tables *tables,
			    const struct holding *by_id)
{
	const struct maps *maps = &tables->balancer->maps;
	struct pchlb_nat *translations = map_memory(maps, MAP_NAT, false);

	if (!translations)
		return -1;
	for_each(nat, translations, maps_find(maps, MAP_NAT)->info.max_entries) {
		struct known_flow *flow = add_flow(flows, tables, by_id, nat->lease, true);
		const struct pchlb_tuple *tuple = &nat->tuples[PCHLB_FROM_CLIENT];

		if (!flow)
			continue;
		flow->client = (struct endpoint){ tuple->src, ntohs(tuple->ports.source) };
		flow->port = ntohs(tuple->ports.dest);
	}
	unmap_memory(maps, MAP_NAT, translations);
	return 0;
}

int flows_read(const struct balancer *balancer, const struct services *services,
	       struct known_flows *flows)
{
	struct holding *by_id __free = allocate(balancer_ids(balancer), sizeof(*by_id));
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			if (service->options.flows == PCHLB_FLOWS_TRACK &&
			    backend_is_alive(backend))
				by_id[backend->handle.id] = (struct holding){ service, backend };
	for_each(entry, tables.flows, tables.count) {
		struct known_flow *flow = add_flow(flows, &tables, by_id, entry->lease, false);

		if (flow)
			name_client(flow, entry->tag);
	}
	for_each(syn, tables.syns, PCHLB_SYNS)
		add_flow(flows, &tables, by_id, syn->lease, false);
	return balancer->state->nat_size ? add_translations(flows, &tables, by_id) : 0;
}

int flows_count(const struct balancer *balancer, uint64_t *tracked, uint64_t *translated)
{
	struct tables tables __cleanup(tables_close) = {};
	struct pchlb_nat *translations;

	if (tables_open(&tables, balancer, false))
		return -1;
	translations = map_memory(&balancer->maps, MAP_NAT, false);
	if (!translations)
		return -1;
	*tracked = *translated = 0;
	for_each(entry, tables.flows, tables.count)
		*tracked += entry->lease.expires > tables.clock.ticks;
	for_each(nat, translations, maps_find(&balancer->maps, MAP_NAT)->info.max_entries)
		*translated += nat->lease.expires > tables.clock.ticks;
	unmap_memory(&balancer->maps, MAP_NAT, translations);
	return 0;
}

void known_flows_free(struct known_flows *flows)
{
	free(flows->items);
	*flows = (struct known_flows){};
}

bool flow_is_open(const struct known_flow *flow)
{
	return flow->state <= PCHLB_FLOW_ESTABLISHED || flow->idle < QUIET;
}

/* Of two leases of one flow. A flow that has closed stays so, though that lease is the shorter. */
static bool is_later(union pchlb_lease a, union pchlb_lease b)
{
	bool a_closes = a.owner >> PCHLB_STATE_SHIFT == PCHLB_FLOW_CLOSING;
	bool b_closes = b.owner >> PCHLB_STATE_SHIFT == PCHLB_FLOW_CLOSING;

	return a_closes == b_closes ? a.expires > b.expires : a_closes;
}

/* By the datapath's rules (see bpf/track.h), since that may be using the table. */
static bool insert(struct tables *tables, uint64_t tag, union pchlb_lease lease)
{
	const struct pchlb_state *state = tables->balancer->state;
	uint32_t home = pchlb_flow_home(pchlb_flow_hash(state->secret, tag), state->limits.flows);

	for (uint32_t i = 0; i < PCHLB_BUCKET_FLOWS; i++) {
		struct pchlb_flow *entry = &tables->flows[home ^ i];

		if (entry->tag != tag || entry->lease.expires <= tables->clock.ticks)
			continue;
		if (is_later(lease, entry->lease))
			WRITE_ONCE(entry->lease.both, lease.both);
		return true;
	}
	for (uint32_t i = 0; i < PCHLB_BUCKET_FLOWS; i++) {
		struct pchlb_flow *entry = &tables->flows[home ^ i];
		union pchlb_lease old = { .both = READ_ONCE(entry->lease.both) };

		if (old.expires <= tables->clock.ticks &&
		    __sync_bool_compare_and_swap(&entry->lease.both, old.both, lease.both)) {
			WRITE_ONCE(entry->tag, tag);
			return true;
		}
	}
	return false;
}

/* Gives the lease its new owner. False if it has none. */
static bool translate(const struct tables *old, const uint32_t *owners, union pchlb_lease *lease)
{
	uint32_t owner = owners[holder(old, *lease)];

	lease->owner = (lease->owner & ~PCHLB_OWNER_MASK) | owner;
	return owner;
}

int flows_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
	       size_t *lost)
{
	struct tables old __cleanup(tables_close) = {}, new __cleanup(tables_close) = {};

	if (tables_open(&old, from, false) || tables_open(&new, to, true))
		return -1;
	*lost = 0;
	for_each(entry, old.flows, old.count) {
		struct pchlb_flow flow = *entry;

		if (translate(&old, owners, &flow.lease))
			*lost += !insert(&new, flow.tag, flow.lease);
	}
	for (size_t i = 0; i < PCHLB_SYNS; i++) {
		struct pchlb_syn syn = old.syns[i];

		if (translate(&old, owners, &syn.lease) &&
		    syn.lease.expires > new.syns[i].lease.expires)
			new.syns[i] = syn;
	}
	return 0;
}
