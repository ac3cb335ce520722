// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "tables.h"

int tables_open(struct tables *tables, const struct balancer *balancer, bool writable)
{
	tables->balancer = balancer;
	for (size_t kind = 0; kind < ARRAY_SIZE(tables->held); kind++)
		if (held_open(&tables->held[kind], balancer, kind, writable))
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
	tables->nats = tables->held[HELD_NATS].memory;
	tables->nat_count = tables->held[HELD_NATS].bytes / sizeof(*tables->nats);
	tables->syns = map_memory(&balancer->maps, MAP_SYNS, writable);
	return tables->syns ? clock_read(balancer, &tables->clock) : -1;
}

void tables_close(struct tables *tables)
{
	if (!tables->balancer)
		return;
	for_each(held, tables->held, ARRAY_SIZE(tables->held))
		held_close(held);
	unmap_memory(&tables->balancer->maps, MAP_SYNS, tables->syns);
}

uint32_t tables_owner_id(const struct tables *tables, union pchlb_lease lease)
{
	const struct balancer *balancer = tables->balancer;
	uint32_t id = lease.owner & PCHLB_ID_MASK;

	if (!id || id >= balancer_ids(balancer) ||
	    pchlb_owner(id, balancer->backends[id].member) != (lease.owner & PCHLB_OWNER_MASK))
		return 0;
	return id;
}

bool is_handshake_entry(enum pchlb_flow_table table, union pchlb_lease lease)
{
	return table == PCHLB_ON_CHANGE_TABLE && pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW;
}

static uint32_t salt_of(enum pchlb_flow_table table, const struct service_key *key,
			const union pchlb_addr *vip)
{
	return pchlb_is_table_of_flows(table) ? service_key_flow_salt_at(key, vip) :
						service_key_flow_salt(key);
}

uint64_t tables_tag(const struct tables *tables, enum pchlb_flow_table table,
		    const struct service_key *key, const struct flow_name *name)
{
	return pchlb_flow_tag(
		tables->balancer->state->secret, salt_of(table, key, &name->vip), &name->client,
		table == PCHLB_CLIENT_TABLE ? pchlb_range_ports(key->port_min, key->port_max) :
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
		pchlb_addr_set_v4(&name->client, tag >> 32 ^ salt_of(table, key, &name->vip));
	else if (of->clients6)
		name->client = of->clients6[number];
	if (tables_tag(tables, table, key, name) == tag)
		return true;
	name->client = (union pchlb_addr){};
	return false;
}

static struct pchlb_bucket_view bucket_of(const struct tables *tables, enum pchlb_flow_table table,
					  uint64_t tag, bool handshake)
{
	const struct pchlb_state *state = tables->balancer->state;
	uint64_t hash = handshake ? tag : pchlb_flow_hash(state->secret, tag);

	return (struct pchlb_bucket_view){
		.flows = tables->of[table].flows,
		.table = table,
		.home = pchlb_flow_home(hash, state->limits.flows),
		.now = tables->clock.ticks,
		.hz = tables->clock.hz,
	};
}

/* Unlike a packet, this also finds an entry that no longer routes. */
static struct pchlb_flow *find_latest(pchlb_bucket bucket, uint64_t tag)
{
	struct pchlb_flow *latest = NULL;
	struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, bucket)
		for_each(entry, line->flows, PCHLB_LINE_FLOWS)
			if (entry->tag == tag && !pchlb_is_reserved(pchlb_lease_of(entry)) &&
			    (!latest || entry->lease.expires > latest->lease.expires))
				latest = entry;
	return latest;
}

struct pchlb_flow *tables_find(const struct tables *tables, enum pchlb_flow_table table,
			       uint64_t tag)
{
	struct pchlb_bucket_view bucket = bucket_of(tables, table, tag, false);

	return find_latest(&bucket, tag);
}

/* Of two leases of one flow. A flow that has closed stays so, though that lease is the shorter. */
static bool is_later(union pchlb_lease a, union pchlb_lease b)
{
	return pchlb_is_closed(a) == pchlb_is_closed(b) ? a.expires > b.expires :
							  pchlb_is_closed(a);
}

struct pchlb_flow *tables_claim(struct tables *tables, enum pchlb_flow_table table, uint64_t tag,
				union pchlb_lease lease, uint32_t most, union pchlb_lease *evicted)
{
	struct pchlb_bucket_view bucket =
		bucket_of(tables, table, tag, is_handshake_entry(table, lease));
	int place;

	/* Of two flows that are closed and have expired, neither makes room for the other. */
	bucket.spares_routing = lease.expires <= bucket.now;
	bucket.highest_cost = most;
	place = pchlb_victim(&bucket);
	*evicted = place < 0 ? (union pchlb_lease){} : pchlb_bucket_entry(&bucket, place)->lease;
	place = pchlb_claim(&bucket, tag, lease);
	return place < 0 ? NULL : pchlb_bucket_entry(&bucket, place);
}

/* Keeps a newer lease, and evicts no entry that has not expired. NULL if there is no room. */
static struct pchlb_flow *insert_entry(struct tables *tables, enum pchlb_flow_table table,
				       uint64_t tag, union pchlb_lease lease)
{
	struct pchlb_bucket_view bucket =
		bucket_of(tables, table, tag, is_handshake_entry(table, lease));
	struct pchlb_flow *entry = find_latest(&bucket, tag);
	union pchlb_lease old = entry ? pchlb_own_lease(entry, tag) : (union pchlb_lease){};

	if (old.expires > tables->clock.ticks) {
		if (lease.expires > tables->clock.ticks && is_later(lease, old))
			pchlb_replace_lease(entry, tag, old, lease);
		return entry;
	}
	/* It may be closed and still route, and would then hide the new one. */
	if (old.both)
		pchlb_forget_entry(entry);
	/* An entry that has not expired costs more than this. */
	return tables_claim(tables, table, tag, lease, tables->clock.ticks, &old);
}

int tables_count(const struct balancer *balancer, uint64_t entries[PCHLB_FLOW_TABLES],
		 uint64_t *translations)
{
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++) {
		entries[table] = 0;
		for_each(entry, tables.of[table].flows, tables.of[table].count)
			entries[table] += entry->lease.expires > tables.clock.ticks;
	}
	*translations = 0;
	for_each(nat, tables.nats, tables.nat_count)
		*translations += nat->lease.expires > tables.clock.ticks;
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
	for_each(nat, tables.nats, tables.nat_count)
		expire_unless_live(&tables, &nat->lease, live);
	return 0;
}

int tables_forget_tracked(const struct balancer *balancer, const struct service *service)
{
	size_t words = DIV_ROUND_UP(balancer_ids(balancer), 64);
	uint64_t *kept __free = allocate(words, sizeof(*kept));
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, true))
		return -1;
	for_each(backend, service->backends, service->backend_count)
		bitmap_set(kept, backend->handle.id);
	for_each(word, kept, words)
		*word = ~*word;
	for_each(entry, tables.of[PCHLB_TRACK_TABLE].flows, tables.of[PCHLB_TRACK_TABLE].count)
		expire_unless_live(&tables, &entry->lease, kept);
	return 0;
}

/* Gives the lease its new owner. False if it has none, or no longer routes. */
static bool translate(const struct tables *old, const uint32_t *owners, union pchlb_lease *lease)
{
	uint32_t owner = pchlb_may_route(*lease, old->clock.ticks) ?
				 owners[tables_owner_id(old, *lease)] :
				 0;

	*lease = pchlb_make_lease(owner, pchlb_state_of(lease->owner), lease->expires);
	return owner;
}

/* Copies the entries that have @expired, or the others. Returns how many found no room. */
static size_t copy_entries(const struct tables *old, struct tables *new,
			   enum pchlb_flow_table table, const uint32_t *owners, bool expired)
{
	const struct flow_table *from = &old->of[table], *to = &new->of[table];
	size_t lost = 0;

	for (size_t i = 0; to->flows && to->map_id != from->map_id && i < from->count; i++) {
		struct pchlb_flow flow = pchlb_read_entry(&from->flows[i]), *copy;

		if ((flow.lease.expires <= old->clock.ticks) != expired ||
		    !translate(old, owners, &flow.lease))
			continue;
		copy = insert_entry(new, table, flow.tag, flow.lease);
		lost += !copy;
		if (copy && from->clients6 && to->clients6)
			to->clients6[copy - to->flows] = from->clients6[i];
		if (copy && from->vips && to->vips)
			to->vips[copy - to->flows] = from->vips[i];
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

int tables_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
		size_t *lost)
{
	struct tables old __cleanup(tables_close) = {}, new __cleanup(tables_close) = {};

	if (tables_open(&old, from, false) || tables_open(&new, to, true))
		return -1;
	*lost = 0;
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++) {
		*lost += copy_entries(&old, &new, table, owners, false);
		copy_entries(&old, &new, table, owners, true);
	}
	if (maps_find(&to->maps, MAP_SYNS)->info.id != maps_find(&from->maps, MAP_SYNS)->info.id)
		copy_handshakes(&old, &new, owners);
	return 0;
}
