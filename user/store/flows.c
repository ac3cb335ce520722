// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "abi/nat.h"
#include "clock.h"
#include "flows.h"
#include "held.h"

#define QUIET (2 * SECOND)

const char *const flow_state_names[] = { "new", "established", "closing", "half-open" };

/* A balancer's tables of flows, in memory. Those that it has not needed have no entries. */
struct tables {
	const struct balancer *balancer;
	struct held held[HELD_NATS + 1];
	struct pchlb_flow *flows;
	union pchlb_addr *clients6;
	struct pchlb_nat *nats;
	struct pchlb_syn *syns;
	size_t count, nat_count;
	struct clock clock;
};

static int tables_open(struct tables *tables, const struct balancer *balancer, bool writable)
{
	tables->balancer = balancer;
	for (size_t kind = 0; kind < ARRAY_SIZE(tables->held); kind++)
		if (held_open(&tables->held[kind], balancer, kind, writable))
			return -1;
	tables->flows = tables->held[HELD_FLOWS].memory;
	tables->count = tables->held[HELD_FLOWS].bytes / sizeof(*tables->flows);
	tables->clients6 = tables->held[HELD_CLIENTS6].memory;
	tables->nats = tables->held[HELD_NATS].memory;
	tables->nat_count = tables->held[HELD_NATS].bytes / sizeof(*tables->nats);
	tables->syns = map_memory(&balancer->maps, MAP_SYNS, writable);
	return tables->syns ? clock_read(balancer, &tables->clock) : -1;
}

static void tables_close(struct tables *tables)
{
	if (!tables->balancer)
		return;
	for_each(held, tables->held, ARRAY_SIZE(tables->held))
		held_close(held);
	unmap_memory(&tables->balancer->maps, MAP_SYNS, tables->syns);
}

/* The id of a lease's backend, or 0 if the lease has expired or the id has changed hands. */
static uint32_t owner_id(const struct tables *tables, union pchlb_lease lease)
{
	const struct balancer *balancer = tables->balancer;
	uint32_t id = lease.owner & PCHLB_ID_MASK;

	if (lease.expires <= tables->clock.ticks || id >= balancer_ids(balancer) ||
	    pchlb_owner(id, balancer->backends[id].member) != (lease.owner & PCHLB_OWNER_MASK))
		return 0;
	return id;
}

struct owner {
	const struct service *service;
	const struct backend *backend;
};

static struct known_flow *add_flow(struct known_flows *flows, const struct tables *tables,
				   const struct owner *by_id, union pchlb_lease lease, bool nat)
{
	const struct owner *owner = &by_id[owner_id(tables, lease)];
	struct known_flow flow = { owner->service, owner->backend,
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

static void name_client(struct known_flow *flow, const struct tables *tables, size_t number)
{
	const struct service_key *key = &flow->service->key;
	uint32_t salt = pchlb_flow_salt(&key->vip, key->proto);
	uint64_t tag = tables->flows[number].tag;
	union pchlb_ports ports = { .both = tag };

	flow->client.port = ntohs(ports.source);
	flow->port = ntohs(ports.dest);
	if (pchlb_addr_is_v4(&key->vip)) {
		pchlb_addr_set_v4(&flow->client.addr, tag >> 32 ^ salt);
		return;
	}
	flow->fingerprint = tag >> 32 ^ salt;
	flow->has_fingerprint = true;
	if (tables->clients6 && pchlb_flow_tag(tables->balancer->state->secret, salt,
					       &tables->clients6[number], ports) == tag)
		flow->client.addr = tables->clients6[number];
}

static void add_translations(struct known_flows *flows, const struct tables *tables,
			     const struct owner *by_id)
{
	for_each(nat, tables->nats, tables->nat_count) {
		struct known_flow *flow = add_flow(flows, tables, by_id, nat->lease, true);
		const struct pchlb_tuple *tuple = &nat->tuples[PCHLB_FROM_CLIENT];

		if (!flow)
			continue;
		flow->client = (struct endpoint){ tuple->src, ntohs(tuple->ports.source) };
		flow->port = ntohs(tuple->ports.dest);
	}
}

int flows_read(const struct balancer *balancer, const struct services *services,
	       struct known_flows *flows)
{
	struct owner *by_id __free = allocate(balancer_ids(balancer), sizeof(*by_id));
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			if (service->options.flows == PCHLB_FLOWS_TRACK &&
			    backend_is_alive(backend))
				by_id[backend->handle.id] = (struct owner){ service, backend };
	for_each(entry, tables.flows, tables.count) {
		struct known_flow *flow = add_flow(flows, &tables, by_id, entry->lease, false);

		if (flow)
			name_client(flow, &tables, entry - tables.flows);
	}
	for_each(syn, tables.syns, PCHLB_SYNS)
		add_flow(flows, &tables, by_id, syn->lease, false);
	add_translations(flows, &tables, by_id);
	return 0;
}

int flows_count(const struct balancer *balancer, uint64_t *tracked, uint64_t *translated)
{
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	*tracked = *translated = 0;
	for_each(entry, tables.flows, tables.count)
		*tracked += entry->lease.expires > tables.clock.ticks;
	for_each(nat, tables.nats, tables.nat_count)
		*translated += nat->lease.expires > tables.clock.ticks;
	return 0;
}

/* The datapath may give the entry to another flow meanwhile, and then it must be left alone. */
static void expire_unless_live(const struct tables *tables, union pchlb_lease *lease,
			       const uint64_t *live)
{
	union pchlb_lease old = { .both = READ_ONCE(lease->both) };

	if (old.expires > tables->clock.ticks && !bitmap_has(live, owner_id(tables, old)))
		__sync_bool_compare_and_swap(&lease->both, old.both, 0);
}

int flows_expire_except(const struct balancer *balancer, const uint64_t *live)
{
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, true))
		return -1;
	for_each(entry, tables.flows, tables.count)
		expire_unless_live(&tables, &entry->lease, live);
	for_each(syn, tables.syns, PCHLB_SYNS)
		expire_unless_live(&tables, &syn->lease, live);
	for_each(nat, tables.nats, tables.nat_count)
		expire_unless_live(&tables, &nat->lease, live);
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

/* By the datapath's rules (see its track.h), since that may be using the table. NULL if full. */
static struct pchlb_flow *insert(struct tables *tables, uint64_t tag, union pchlb_lease lease)
{
	const struct pchlb_state *state = tables->balancer->state;
	uint32_t home = pchlb_flow_home(pchlb_flow_hash(state->secret, tag), state->limits.flows);

	for (uint32_t i = 0; i < PCHLB_BUCKET_FLOWS; i++) {
		struct pchlb_flow *entry = &tables->flows[home ^ i];

		if (entry->tag != tag || entry->lease.expires <= tables->clock.ticks)
			continue;
		if (is_later(lease, entry->lease))
			WRITE_ONCE(entry->lease.both, lease.both);
		return entry;
	}
	for (uint32_t i = 0; i < PCHLB_BUCKET_FLOWS; i++) {
		struct pchlb_flow *entry = &tables->flows[home ^ i];
		union pchlb_lease old = { .both = READ_ONCE(entry->lease.both) };

		if (old.expires <= tables->clock.ticks &&
		    __sync_bool_compare_and_swap(&entry->lease.both, old.both, lease.both)) {
			WRITE_ONCE(entry->tag, tag);
			return entry;
		}
	}
	return NULL;
}

/* Gives the lease its new owner. False if it has none. */
static bool translate(const struct tables *old, const uint32_t *owners, union pchlb_lease *lease)
{
	uint32_t owner = owners[owner_id(old, *lease)];

	lease->owner = (lease->owner & ~PCHLB_OWNER_MASK) | owner;
	return owner;
}

/* Returns how many found no room. */
static size_t copy_entries(const struct tables *old, struct tables *new, const uint32_t *owners)
{
	size_t lost = 0;

	for (size_t i = 0; i < old->count; i++) {
		struct pchlb_flow flow = old->flows[i], *copy;

		if (!translate(old, owners, &flow.lease))
			continue;
		copy = insert(new, flow.tag, flow.lease);
		if (!copy)
			lost++;
		else if (old->clients6 && new->clients6)
			new->clients6[copy - new->flows] = old->clients6[i];
	}
	return lost;
}

static void copy_handshakes(const struct tables *old, struct tables *new, const uint32_t *owners)
{
	for (size_t i = 0; i < PCHLB_SYNS; i++) {
		struct pchlb_syn syn = old->syns[i];

		if (translate(old, owners, &syn.lease) &&
		    syn.lease.expires > new->syns[i].lease.expires)
			new->syns[i] = syn;
	}
}

int flows_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
	       size_t *lost)
{
	struct tables old __cleanup(tables_close) = {}, new __cleanup(tables_close) = {};

	if (tables_open(&old, from, false) || tables_open(&new, to, true))
		return -1;
	*lost = 0;
	if (new.flows &&new.held[HELD_FLOWS].map_id != old.held[HELD_FLOWS].map_id)
		*lost = copy_entries(&old, &new, owners);
	if (maps_find(&to->maps, MAP_SYNS)->info.id != maps_find(&from->maps, MAP_SYNS)->info.id)
		copy_handshakes(&old, &new, owners);
	return 0;
}
