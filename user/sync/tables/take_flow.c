// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "lease.h"
#include "take.h"

static void watch_entry(struct local_node *node, const struct node_owner *owner,
			const struct flow_name *name, union pchlb_lease lease)
{
	const struct service *service = owner->of->service;
	struct pchlb_choice choice;
	uint32_t until = lease.expires;
	uint64_t key;

	if (!service_uses_table(service, PCHLB_ON_CHANGE_TABLE))
		return;
	key = table_key(&owner->of->table,
			&(struct endpoint){ name->client, ntohs(name->ports.source) },
			&(struct endpoint){ name->vip, ntohs(name->ports.dest) });
	if (table_choose(&owner->of->table, key, &choice) &&
	    &service->backends[choice.backend] == owner->backend)
		return;
	/* A closed flow routes for the idle time after its last packet. */
	if (pchlb_is_closed(lease))
		until += lease_life(node, service, PCHLB_ON_CHANGE_TABLE, PCHLB_FLOW_NEW, NULL) -
			 lease_life(node, service, PCHLB_ON_CHANGE_TABLE, PCHLB_FLOW_CLOSING, NULL);
	watches_raise(&node->watches, service, pchlb_probe(key, 0, service->history.span ?: 1),
		      until + 1);
}

void watch_entries(struct local_node *node)
{
	const struct flow_table *table = &node->tables.of[PCHLB_ON_CHANGE_TABLE];

	for (size_t i = 0; i < table->count; i++) {
		struct pchlb_flow flow = pchlb_read_entry(&table->flows[i]);
		const struct node_owner *owner;
		struct flow_name name;

		if (!pchlb_may_route(flow.lease, node->tables.clock.ticks) ||
		    is_handshake_entry(PCHLB_ON_CHANGE_TABLE, flow.lease))
			continue;
		owner = node_owner(node, flow.lease);
		if (owner && tables_name(&node->tables, PCHLB_ON_CHANGE_TABLE, i, flow.tag,
					 &owner->of->key, &name))
			watch_entry(node, owner, &name, flow.lease);
	}
}

static bool replaces(const struct local_node *node, const struct service *service,
		     const struct flow_record *record, union pchlb_lease new, union pchlb_lease old)
{
	if (old.owner == new.owner)
		return new.expires > old.expires;
	/* As in the datapath, a learnt id stays with the first backend that it was seen for. */
	if (record->table == PCHLB_QUIC_TABLE && old.expires > node->tables.clock.ticks &&
	    node_owner(node, old) && (old.owner ^ new.owner) & PCHLB_OWNER_MASK)
		return false;
	if (record->lease.is_news || !node_owner(node, old) ||
	    (old.expires <= node->tables.clock.ticks && new.expires > old.expires))
		return true;
	return lease_is_fresher(
		new, lease_life(node, service, record->table, pchlb_state_of(new.owner), NULL), old,
		lease_life(node, service, record->table, pchlb_state_of(old.owner), NULL));
}

/* After a switch between track and on-change, the table that was left overrules the other. */
static void forget_in_former_table(struct local_node *node, const struct service *service,
				   const struct flow_record *record, uint64_t tag)
{
	struct pchlb_flow *former;

	if (!service->history.switched.tick || !record->lease.is_news ||
	    !pchlb_is_table_of_flows(record->table) || !service_uses_table(service, record->table))
		return;
	former = tables_find(&node->tables,
			     record->table == PCHLB_TRACK_TABLE ? PCHLB_ON_CHANGE_TABLE :
								  PCHLB_TRACK_TABLE,
			     tag);
	if (former)
		pchlb_forget_entry(former);
}

enum fate take_flow(struct local_node *node, const struct flow_record *record,
		    struct entry_place *place)
{
	const struct node_service *of = node_find(node, &record->lease.service);
	const struct backend *backend =
		of ? service_backend(of->service, &record->lease.backend) : NULL;
	const struct flow_table *table = &node->tables.of[record->table];
	const struct flow_name name = { record->client, record->lease.vip, record->ports };
	uint64_t tag = tables_tag(&node->tables, record->table, &record->lease.service, &name);
	union pchlb_lease new, old;
	struct pchlb_flow *entry;
	bool evicted = false;

	if (!backend || !table->flows || !service_may_have_entries_in(of->service, record->table))
		return NOT_CONFIGURED;
	new = lease_import(node, &record->lease, backend,
			   lease_life(node, of->service, record->table, record->lease.state, NULL));
	entry = tables_find(&node->tables, record->table, tag);
	if (entry) {
		old = pchlb_own_lease(entry, tag);
		if (!replaces(node, of->service, record, new, old) ||
		    !pchlb_replace_lease(entry, tag, old, new))
			return TAKEN;
	} else {
		entry = tables_claim(&node->tables, record->table, tag, new,
				     PCHLB_NEVER_EVICTED - 1, &old);
		evicted = old.expires > node->tables.clock.ticks && !pchlb_is_closed(old);
	}
	if (!entry)
		return record->lease.left > 0 ? NO_ROOM : TAKEN;
	*place = (struct entry_place){ record->table, entry - table->flows };
	if (table->clients6 && !pchlb_addr_is_v4(&record->client))
		table->clients6[place->number] = record->client;
	if (table->vips && record->lease.service.host_bits)
		table->vips[place->number] = name.vip;
	if (record->table == PCHLB_ON_CHANGE_TABLE)
		watch_entry(node, &node->by_id[backend->handle.id], &name, new);
	if (record->table == PCHLB_QUIC_TABLE)
		pchlb_raise(&node->watches.all->id_lengths[pchlb_learnt_id_length(name.ports)],
			    new.expires);
	forget_in_former_table(node, of->service, record, tag);
	return evicted ? NO_ROOM : TAKEN;
}
