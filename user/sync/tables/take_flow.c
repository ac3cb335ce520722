// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "model/service/addresses.h"
#include "lease.h"
#include "take.h"

/* Returns false if the flow is where the hash puts it, and so needs no watch. */
static bool watch_entry(struct local_node *node, const struct node_owner *owner,
			const struct flow_name *name, union pchlb_lease lease)
{
	const struct service *service = owner->of->service;
	struct pchlb_choice choice;
	uint32_t until = lease.expires;
	uint64_t key;

	if (!service_uses_table(service, PCHLB_FLOW_TABLE) || service_never_settles(service))
		return false;
	key = table_key(&owner->of->table,
			&(struct endpoint){ name->client, ntohs(name->ports.source) },
			&(struct endpoint){ name->vip, ntohs(name->ports.dest) });
	if (table_choose(&owner->of->table, key, &choice) &&
	    &service->backends[choice.backend] == owner->backend)
		return false;
	/* A closed flow routes for the idle time after its last packet. */
	if (pchlb_is_closed(lease))
		until += lease_life(node, service, PCHLB_FLOW_TABLE, PCHLB_FLOW_NEW, NULL) -
			 lease_life(node, service, PCHLB_FLOW_TABLE, PCHLB_FLOW_CLOSING, NULL);
	watches_raise(&node->watches, service, pchlb_probe(key, 0, service->history.span ?: 1),
		      until + 1);
	return true;
}

void watch_entries(struct local_node *node)
{
	const struct flow_table *table = &node->tables.of[PCHLB_FLOW_TABLE];

	for (size_t i = 0; i < table->count; i++) {
		struct pchlb_flow flow = pchlb_read_entry(&table->flows[i]);
		const struct node_owner *owner;
		struct flow_name name;

		if (!pchlb_may_route(flow.lease, node->tables.clock.ticks) ||
		    pchlb_is_handshake(flow.lease))
			continue;
		owner = node_owner(node, flow.lease);
		if (owner && tables_name(&node->tables, PCHLB_FLOW_TABLE, i, flow.tag,
					 &owner->of->key, &name))
			watch_entry(node, owner, &name, flow.lease);
	}
}

static struct grant grant_of(const struct local_node *node, const struct service *service,
			     int table, union pchlb_lease lease)
{
	return (struct grant){ lease, lease_life(node, service, table, pchlb_state_of(lease.owner),
						 NULL) };
}

/* A closed entry also tells, after it has expired, that its flow has ended. */
static bool is_in_use(const struct local_node *node, union pchlb_lease lease)
{
	return node_owner(node, lease) && pchlb_may_route(lease, node->tables.clock.ticks);
}

static bool replaces(const struct local_node *node, const struct service *service,
		     const struct flow_record *record, uint32_t delay, union pchlb_lease new,
		     union pchlb_lease old)
{
	/* As in the datapath, a learnt id stays with the first backend that it was seen for. */
	if (record->table == PCHLB_QUIC_TABLE && (old.owner ^ new.owner) & PCHLB_OWNER_MASK)
		return false;
	return lease_outranks(&record->lease, delay, grant_of(node, service, record->table, new),
			      grant_of(node, service, record->table, old));
}

enum fate take_flow(struct local_node *node, const struct flow_record *record,
		    struct taking *taking)
{
	const struct node_service *of = node_find(node, &record->lease.service);
	const struct backend *backend =
		of ? service_backend(of->service, &record->lease.backend) : NULL;
	enum pchlb_flow_table kind = present_table(record->table);
	const struct flow_table *table = &node->tables.of[kind];
	const struct flow_name name = { record->client, record->lease.vip, record->ports };
	struct service_key key = of ? service_key_in(of->service, kind) : record->lease.service;
	uint64_t tag = tables_tag(&node->tables, record->table, &key, &name);
	union pchlb_lease new, old;
	struct pchlb_flow *entry;
	bool evicted = false;

	if (!backend || !table->flows || !service_uses_table(of->service, kind))
		return NOT_CONFIGURED;
	new = lease_import(node, &record->lease, backend,
			   lease_life(node, of->service, record->table, record->lease.state, NULL));
	entry = tables_find(&node->tables, kind, tag);
	old = entry ? pchlb_own_lease(entry, tag) : (union pchlb_lease){};
	taking->is_found = entry && is_in_use(node, old);
	if (taking->is_found)
		taking->place = (struct entry_place){ kind, entry - table->flows };
	if (taking->is_found ? !replaces(node, of->service, record, taking->delay, new, old) :
			       !is_wanted(node, taking, &record->lease, backend))
		return TAKEN;
	if (kind == PCHLB_FLOW_TABLE &&
	    (watch_entry(node, &node->by_id[backend->handle.id], &name, new) ||
	     record->table == PCHLB_MOVED_TABLE))
		new.owner |= PCHLB_PINNED;
	if (entry) {
		if (record->lease.state != PCHLB_FLOW_NEW)
			new.owner |= old.owner & PCHLB_SAW_SYN;
		if (!pchlb_replace_lease(entry, tag, old, new))
			return TAKEN;
	} else {
		entry = tables_claim(&node->tables, kind, tag, new, &old);
		evicted = old.expires > node->tables.clock.ticks && !pchlb_is_closed(old);
	}
	if (!entry)
		return record->lease.left > 0 ? NO_ROOM : TAKEN;
	taking->place = (struct entry_place){ kind, entry - table->flows };
	taking->is_found = taking->is_written = true;
	if (table->clients6 && !pchlb_addr_is_v4(&record->client))
		table->clients6[taking->place.number] = record->client;
	if (table->vips && record->lease.service.host_bits)
		table->vips[taking->place.number] = name.vip;
	if (record->table == PCHLB_QUIC_TABLE)
		pchlb_raise(&node->watches.all->id_lengths[pchlb_learnt_id_length(name.ports)],
			    new.expires);
	return evicted ? NO_ROOM : TAKEN;
}
