// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "ended.h"
#include "model/placement/table.h"

/* After a flood, or with short connections, the table may hold millions of them. */
#define MAX_DOUBTFUL 10000

struct search {
	struct tables tables;
	const struct service **by_id; /* of the backends whose connections end now */
	bool has_kind[2]; /* indexed by "is NAT" */
};

static void search_close(struct search *search)
{
	tables_close(&search->tables);
	free(search->by_id);
}

static void note_backends(struct search *search, const struct balancer *balancer,
			  const struct service *service)
{
	bool is_nat = pchlb_mode_is_nat(service->options.mode);
	enum pchlb_pool pool;

	if (!pchlb_has_handshake(service->key.proto) ||
	    (!is_nat && !service_uses_table(service, PCHLB_FLOW_TABLE)))
		return;
	pool = service_pool(service);
	for_each(backend, service->backends, service->backend_count) {
		if (!balancer->backends[backend->handle.id].ends_flows ||
		    backend_ends_flows(backend, pool))
			continue;
		search->by_id = search->by_id ?: allocate(balancer_ids(balancer), sizeof(void *));
		search->by_id[backend->handle.id] = service;
		search->has_kind[is_nat] = true;
	}
}

static const struct service *ending_service(const struct search *search, union pchlb_lease lease)
{
	return lease.owner & PCHLB_COPY ? NULL :
					  search->by_id[tables_owner_id(&search->tables, lease)];
}

static struct connection_end sender_of(const union pchlb_addr *from, const union pchlb_addr *to,
				       union pchlb_ports ports, uint32_t expected)
{
	return (struct connection_end){ { *from, ntohs(ports.source) },
					{ *to, ntohs(ports.dest) },
					expected };
}

/* Adds either the doubtful ones or the rest. Returns whether it has passed over any. */
static bool add_entries(struct ended_list *list, const struct search *search, bool doubtful)
{
	bool has_others = false;
	const struct tables *tables = &search->tables;
	size_t most = doubtful ? list->count + MAX_DOUBTFUL : SIZE_MAX;

	for (uint32_t i = 0; i < tables->of[PCHLB_FLOW_TABLE].count && list->count < most; i++) {
		struct pchlb_flow entry = pchlb_read_entry(&tables->of[PCHLB_FLOW_TABLE].flows[i]);
		enum pchlb_flow_state state = pchlb_state_of(entry.lease.owner);
		const struct service *service;
		struct flow_name name;

		if (entry.lease.expires <= tables->clock.ticks || state == PCHLB_FLOW_RESET ||
		    pchlb_is_handshake(entry.lease))
			continue;
		service = ending_service(search, entry.lease);
		if (service && doubtful == (state == PCHLB_FLOW_ESTABLISHED))
			has_others = true;
		else if (service &&
			 tables_name(tables, PCHLB_FLOW_TABLE, i, entry.tag, &service->key, &name))
			*append(list->items, list->count) =
				(struct ended){ sender_of(&name.client, &name.vip, name.ports, 0),
						.was = entry, .number = i,
						.is_doubtful = doubtful };
	}
	return has_others;
}

static struct connection_end end_of(const struct pchlb_nat *nat, enum pchlb_direction from)
{
	const struct pchlb_tuple *tuple = &nat->tuples[from];

	return sender_of(&tuple->src, &tuple->dst, tuple->ports, nat->next_seq[!from]);
}

/* A packet of its client may have expired it a moment ago, and then the backend does not know. */
static void add_translation(struct ended_list *list, const struct search *search,
			    struct pchlb_nat *nat)
{
	union pchlb_lease lease = { .both = READ_ONCE(nat->lease.both) }, expired;

	if (!ending_service(search, lease) || pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW ||
	    (lease.expires && lease.expires <= search->tables.clock.ticks) ||
	    pchlb_nat_has_ended(nat->seen[0], nat->seen[1]))
		return;
	*append(list->items, list->count) =
		(struct ended){ end_of(nat, PCHLB_FROM_CLIENT), end_of(nat, PCHLB_FROM_BACKEND),
				.is_translated = true };
	expired = (union pchlb_lease){ .owner = lease.owner };
	expired.both = __sync_val_compare_and_swap(&nat->lease.both, lease.both, expired.both);
	/* Another flow has taken the entry, so what was read may be a mixture. */
	if ((expired.owner ^ lease.owner) & PCHLB_OWNER_MASK)
		list->count--;
}

int ended_find(struct ended_list *list, const struct balancer *balancer, const struct plan *plan)
{
	struct search search __cleanup(search_close) = {};
	struct held *flows = &search.tables.held[HELD_FLOWS + PCHLB_FLOW_TABLE];

	for_each(change, plan->changes, plan->count)
		if (change->before && change->after)
			note_backends(&search, balancer, change->before);
	if (!search.by_id)
		return 0;
	if (tables_open(&search.tables, balancer, true))
		return -1;
	for (uint32_t i = 0; search.has_kind[true] && i < search.tables.nat_count; i++)
		add_translation(list, &search, tables_nat(&search.tables, i));
	if (search.has_kind[false] && add_entries(list, &search, false))
		add_entries(list, &search, true);
	list->flows = *flows;
	*flows = (struct held){};
	return 0;
}

bool ended_is_untold(const struct ended_list *list, const struct ended *ended)
{
	const struct pchlb_flow *flows = list->flows.memory;
	struct pchlb_flow entry = pchlb_read_entry(&flows[ended->number]);

	return entry.tag == ended->was.tag && entry.lease.owner == ended->was.lease.owner;
}

void ended_list_free(struct ended_list *list)
{
	free(list->items);
	held_close(&list->flows);
}
