// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "layout2.h"
#include "tables.h"

static uint32_t nat_chunk_count(const struct tables *tables)
{
	return tables->nat_count ? DIV_ROUND_UP(tables->nat_count, tables->nat_chunk_size) : 0;
}

static int open_translations(struct tables *tables, bool writable)
{
	const struct balancer *balancer = tables->balancer;

	tables->nat_chunk_size = held_chunk_size(balancer);
	tables->nat_count = tables->nat_chunk_size ? READ_ONCE(balancer->state->nat_size) : 0;
	tables->nat_chunks = allocate(nat_chunk_count(tables), sizeof(*tables->nat_chunks));
	for (uint32_t i = 0; i < nat_chunk_count(tables); i++)
		if (held_open(&tables->nat_chunks[i], balancer, HELD_NATS, i, writable))
			return -1;
	return 0;
}

int tables_open(struct tables *tables, const struct balancer *balancer, bool writable)
{
	tables->balancer = balancer;
	for (size_t kind = 0; kind < ARRAY_SIZE(tables->held); kind++)
		if (held_open(&tables->held[kind], balancer, kind, 0, writable))
			return -1;
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++) {
		const struct held *flows = &tables->held[HELD_FLOWS + table];

		tables->of[table] = (struct flow_table){
			flows->memory,
			tables->held[HELD_CLIENTS6 + table].memory,
			tables->held[HELD_VIPS + table].memory,
			flows->bytes / sizeof(struct pchlb_flow),
			flows->map_id,
		};
	}
	if (open_translations(tables, writable))
		return -1;
	tables->syns = map_memory(&balancer->maps, MAP_SYNS, writable);
	return tables->syns ? clock_read(balancer, &tables->clock) : -1;
}

void tables_close(struct tables *tables)
{
	if (!tables->balancer)
		return;
	for_each(held, tables->held, ARRAY_SIZE(tables->held))
		held_close(held);
	for_each(chunk, tables->nat_chunks, nat_chunk_count(tables))
		held_close(chunk);
	free(tables->nat_chunks);
	unmap_memory(&tables->balancer->maps, MAP_SYNS, tables->syns);
}

uint32_t tables_owner_id(const struct tables *tables, union pchlb_lease lease)
{
	const struct balancer *balancer = tables->balancer;
	uint32_t id = pchlb_backend_of(lease);

	if (!id || id >= balancer_ids(balancer) ||
	    pchlb_owner(id, balancer->backends[id].member) != (lease.owner & PCHLB_OWNER_MASK))
		return 0;
	return id;
}

struct pchlb_flow tables_entry(const struct tables *tables, enum pchlb_flow_table table,
			       size_t number)
{
	struct pchlb_flow entry = pchlb_read_entry(&tables->of[table].flows[number]);

	return tables->balancer->old.state ? layout2_entry(entry, table) : entry;
}

struct pchlb_flow tables_syn(const struct tables *tables, size_t number)
{
	const struct pchlb_flow *syn = &tables->syns[number];

	return tables->balancer->old.state ? layout2_syn(*syn) : pchlb_read_syn(syn);
}

struct pchlb_sample tables_sample(const struct tables *tables, uint32_t number)
{
	struct pchlb_sample sample = { .number = number };

	pchlb_take_sample(&sample, tables_nat(tables, number), tables->clock.ticks,
			  tables->clock.hz);
	pchlb_assign_sample(&sample,
			    &tables->balancer->backends[tables_owner_id(tables, sample.lease)]);
	return sample;
}

static uint32_t salt_of(const struct tables *tables, enum pchlb_flow_table table,
			const struct service_key *key, const union pchlb_addr *vip)
{
	return balancer_flow_salt(tables->balancer, key,
				  present_table(table) == PCHLB_FLOW_TABLE ? vip : NULL);
}

uint64_t tables_tag(const struct tables *tables, enum pchlb_flow_table table,
		    const struct service_key *key, const struct flow_name *name)
{
	return pchlb_flow_tag(tables->balancer->state->secret,
			      salt_of(tables, table, key, &name->vip), &name->client,
			      table == PCHLB_CLIENT_TABLE ?
				      pchlb_range_ports(key->port_min, key->port_max) :
				      name->ports);
}

bool tables_name(const struct tables *tables, enum pchlb_flow_table table, size_t number,
		 uint64_t tag, const struct service_key *key, struct flow_name *name)
{
	const struct flow_table *of = &tables->of[table];
	struct prefix vips = service_key_vips(key);

	*name = (struct flow_name){ .vip = key->vip,
				    .ports.both = table == PCHLB_CLIENT_TABLE ? 0 : tag };
	if (key->host_bits && of->vips) {
		if (!prefix_has(&vips, &of->vips[number]))
			return false;
		name->vip = of->vips[number];
	}
	if (pchlb_addr_is_v4(&key->vip) && table != PCHLB_QUIC_TABLE)
		pchlb_addr_set_v4(&name->client,
				  tag >> 32 ^ salt_of(tables, table, key, &name->vip));
	else if (of->clients6)
		name->client = of->clients6[number];
	if (tables_tag(tables, table, key, name) == tag)
		return true;
	name->client = (union pchlb_addr){};
	return false;
}

struct pchlb_buckets_view tables_buckets(const struct tables *tables, enum pchlb_flow_table table,
					 uint64_t tag, bool handshake)
{
	return (struct pchlb_buckets_view){
		.flows = tables->of[table].flows,
		.count = tables->of[table].count,
		.hash = handshake ? tag >> 32 :
				    pchlb_flow_hash(tables->balancer->state->secret, tag),
		.now = tables->clock.ticks,
		.hz = tables->clock.hz,
	};
}

struct pchlb_flow *buckets_find(pchlb_buckets buckets, uint64_t tag)
{
	struct pchlb_flow *latest = NULL;
	struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, buckets)
		for_each(entry, line->flows, PCHLB_LINE_FLOWS)
			if (entry->tag == tag && !pchlb_is_reserved(pchlb_lease_of(entry)) &&
			    (!latest || entry->lease.expires > latest->lease.expires))
				latest = entry;
	return latest;
}

struct pchlb_flow *tables_find(const struct tables *tables, enum pchlb_flow_table table,
			       uint64_t tag)
{
	struct pchlb_buckets_view buckets = tables_buckets(tables, table, tag, false);

	return buckets_find(&buckets, tag);
}

struct pchlb_flow *tables_claim(struct tables *tables, enum pchlb_flow_table table, uint64_t tag,
				union pchlb_lease lease, union pchlb_lease *evicted)
{
	struct pchlb_buckets_view buckets = tables_buckets(tables, table, tag, false);
	int place;

	/* Of two flows that are closed and have expired, neither makes room for the other. */
	buckets.spares_routing = lease.expires <= buckets.now;
	buckets.highest_cost = PCHLB_NEVER_EVICTED;
	place = pchlb_victim(&buckets, 0);
	*evicted = place < 0 ? (union pchlb_lease){} : pchlb_entry_at(&buckets, place)->lease;
	place = pchlb_claim(&buckets, tag, lease, 0);
	return place < 0 ? NULL : pchlb_entry_at(&buckets, place);
}

int tables_count(const struct balancer *balancer, const struct services *services,
		 uint64_t entries[PCHLB_FLOW_TABLES], uint64_t *translations)
{
	uint64_t *on_change __free =
		allocate(DIV_ROUND_UP(balancer_ids(balancer), 64), sizeof(*on_change));
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			if (service_flows(service) == PCHLB_FLOWS_ON_CHANGE)
				bitmap_set(on_change, backend->handle.id);
	memset(entries, 0, PCHLB_FLOW_TABLES * sizeof(*entries));
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++)
		for_each(entry, tables.of[table].flows, tables.of[table].count)
			if (entry->lease.expires > tables.clock.ticks)
				entries[table == PCHLB_FLOW_TABLE &&
							bitmap_has(on_change,
								   tables_owner_id(&tables,
										   entry->lease)) ?
						PCHLB_MOVED_TABLE :
						table]++;
	*translations = 0;
	for (size_t i = 0; i < tables.nat_count; i++)
		*translations += tables_nat(&tables, i)->lease.expires > tables.clock.ticks;
	return 0;
}

/* The datapath may give the entry to another flow meanwhile, and then it must be left alone. */
static void expire_unless_live(const struct tables *tables, union pchlb_lease *lease,
			       const uint64_t *live)
{
	union pchlb_lease old = { .both = READ_ONCE(lease->both) };

	if (pchlb_may_route(old, tables->clock.ticks) && !pchlb_is_reserved(old) &&
	    !bitmap_has(live, tables_owner_id(tables, old)))
		__sync_bool_compare_and_swap(&lease->both, old.both, 0);
}

int tables_expire_except(const struct balancer *balancer, const uint64_t *live)
{
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, true))
		return -1;
	for_each(table, tables.of, ARRAY_SIZE(tables.of))
		for_each(entry, table->flows, table->count)
			expire_unless_live(&tables, &entry->lease, live);
	for_each(syn, tables.syns, PCHLB_SYNS)
		expire_unless_live(&tables, &syn->lease, live);
	for (size_t i = 0; i < tables.nat_count; i++)
		if (tables_nat(&tables, i)->client_kind != PCHLB_CLIENT_DIRECT)
			expire_unless_live(&tables, &tables_nat(&tables, i)->lease, live);
	return 0;
}

int tables_forget_undrained(const struct balancer *balancer, const struct service *service)
{
	size_t words = DIV_ROUND_UP(balancer_ids(balancer), 64);
	uint64_t *kept __free = allocate(words, sizeof(*kept));
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, true))
		return -1;
	for_each(backend, service->backends, service->backend_count)
		if (backend_state(backend) != STATE_DRAIN)
			bitmap_set(kept, backend->handle.id);
	for_each(word, kept, words)
		*word = ~*word;
	for_each(entry, tables.of[PCHLB_FLOW_TABLE].flows, tables.of[PCHLB_FLOW_TABLE].count)
		expire_unless_live(&tables, &entry->lease, kept);
	return 0;
}
