// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/placement/table.h"
#include "tables.h"
#include "tallies.h"

bool tallies_concern(const struct plan *plan)
{
	for_each(change, plan->changes, plan->count)
		if (change->after && service_goes_by_load(change->after))
			return true;
	return false;
}

static int replace(struct balancer *balancer, enum held_kind kind)
{
	int fd __cleanup(close_fd) = held_make(kind, &balancer->state->limits);

	return fd < 0 ? -1 : held_put(balancer, kind, 0, fd);
}

/* Only the table of translations can grow. Its stubs are copied, since their batches count them. */
static int provide(struct balancer *balancer, enum held_kind kind, size_t least_bytes)
{
	struct held old __cleanup(held_close) = {}, new __cleanup(held_close) = {};

	if (held_open(&old, balancer, kind, 0, false))
		return -1;
	if (old.memory && old.bytes >= least_bytes)
		return 0;
	if (replace(balancer, kind) || held_open(&new, balancer, kind, 0, true))
		return -1;
	if (old.memory)
		memcpy(new.memory, old.memory, old.bytes);
	return 0;
}

static int provide_for(struct balancer *balancer, const struct plan *plan)
{
	bool needs_stubs[PCHLB_STUB_TABLES] = {}, needs_tallies = false;

	for_each(change, plan->changes, plan->count) {
		const struct service *service = change->after;

		if (service && service_goes_by_load(service))
			needs_tallies = needs_stubs[pchlb_mode_is_nat(service->options.mode)] =
				true;
		needs_tallies |= service && service->options.lead && service->options.persistence;
	}
	if ((needs_tallies && provide(balancer, HELD_TALLIES, 0)) ||
	    (needs_stubs[PCHLB_STUBS_OF_FLOWS] &&
	     provide(balancer, HELD_STUBS + PCHLB_STUBS_OF_FLOWS, 0)))
		return -1;
	if (!needs_stubs[PCHLB_STUBS_OF_TRANSLATIONS])
		return 0;
	return provide(balancer, HELD_STUBS + PCHLB_STUBS_OF_TRANSLATIONS,
		       balancer->state->limits.nat_flows * sizeof(union pchlb_stub));
}

static uint64_t admitted_weight(const struct backend *backend)
{
	return (uint64_t)backend->options.weight * (100 - backend_shed(backend));
}

static void describe(struct pchlb_tally *tallies, const struct service *service, uint32_t hz)
{
	uint32_t idle = ms_to_ticks(hz, service_idle(service)) + 1;
	bool counts = service_goes_by_load(service);
	double *shares __free = counts ? expected_shares(service) : NULL;
	uint64_t heaviest = 1;

	for_each(backend, service->backends, service->backend_count)
		heaviest = max(heaviest, admitted_weight(backend));
	for_each(backend, service->backends, service->backend_count) {
		struct pchlb_tally *tally = &tallies[backend->handle.id];

		tally->width = counts ? idle / PCHLB_BATCHES_AN_IDLE_TIME + 1 : 0;
		tally->limit = backend->options.max_connections;
		tally->weight = admitted_weight(backend) * PCHLB_MAX_TALLY_WEIGHT / heaviest ?: 1;
		tally->is_strict = service->options.when_empty != PCHLB_EMPTY_ANY;
		if (shares && shares[backend - service->backends] > 0)
			tally->rank = PCHLB_TAKES_FIRST;
		else if (backend->options.backup && backend_is_available(backend))
			tally->rank = PCHLB_TAKES_OVERFLOW;
		else
			tally->rank = PCHLB_TAKES_NONE;
		if (!service->options.lead)
			tally->next = 0;
	}
}

static int by_lead(const void *a, const void *b)
{
	const struct service *x = *(const struct service *const *)a;
	const struct service *y = *(const struct service *const *)b;

	return strcmp(x->options.lead, y->options.lead) ?: service_key_compare(&x->key, &y->key);
}

/* A plan that changes a service's backends or addresses has all of its parts. */
static void link_parts(struct pchlb_tally *tallies, const struct plan *plan)
{
	const struct service **parts __free = NULL;
	size_t count = 0;

	for_each(change, plan->changes, plan->count)
		if (change->after && change->after->options.lead)
			*append(parts, count) = change->after;
	sort(parts, count, sizeof(void *), by_lead);
	for (size_t i = 0, first = 0; i < count; i++) {
		bool is_last =
			i + 1 == count || parts[i + 1]->options.lead != parts[i]->options.lead;
		const struct service *next = parts[is_last ? first : i + 1];

		for (uint32_t j = 0;
		     next != parts[i] && j < min(parts[i]->backend_count, next->backend_count); j++)
			tallies[parts[i]->backends[j].handle.id].next = next->backends[j].handle.id;
		if (is_last)
			first = i + 1;
	}
}

int tallies_prepare(struct balancer *balancer, const struct plan *plan)
{
	struct held tallies __cleanup(held_close) = {};

	if (provide_for(balancer, plan) || held_open(&tallies, balancer, HELD_TALLIES, 0, true))
		return -1;
	if (!tallies.memory)
		return 0;
	for_each(change, plan->changes, plan->count)
		if (change->after)
			describe(tallies.memory, change->after, balancer->state->hz);
	link_parts(tallies.memory, plan);
	return 0;
}

/* A packet that comes between changes the entry first and then the stub, and so has the last word.
 */
static void restub(const struct tables *tables, struct pchlb_tally *tallies, union pchlb_stub *stub,
		   const union pchlb_lease *entry, bool is_nat_tcp)
{
	union pchlb_stub old = { .both = READ_ONCE(stub->both) }, new = {};
	union pchlb_lease lease = { .both = READ_ONCE(entry->both) };
	enum pchlb_standing standing = pchlb_standing_of(lease, is_nat_tcp, tables->clock.ticks);
	uint32_t width = standing ? tallies[tables_owner_id(tables, lease)].width : 0;

	if (width && standing == PCHLB_OPEN)
		new = pchlb_open_stub(lease, width, tables->clock.ticks);
	if (new.both == old.both || (width && standing == PCHLB_OPENING))
		return;
	if (new.both)
		pchlb_join_batch(&tallies[new.backend].batches[new.batch], new.until);
	if (!__sync_bool_compare_and_swap(&stub->both, old.both, new.both))
		old = new;
	if (old.both)
		pchlb_leave_batch(&tallies[old.backend].batches[old.batch], old.until);
}

int tallies_recount(const struct balancer *balancer)
{
	struct held tallies __cleanup(held_close) = {}, flows __cleanup(held_close) = {};
	struct held nats __cleanup(held_close) = {};
	struct tables tables __cleanup(tables_close) = {};

	if (held_open(&tallies, balancer, HELD_TALLIES, 0, true) ||
	    held_open(&flows, balancer, HELD_STUBS + PCHLB_STUBS_OF_FLOWS, 0, true) ||
	    held_open(&nats, balancer, HELD_STUBS + PCHLB_STUBS_OF_TRANSLATIONS, 0, true) ||
	    tables_open(&tables, balancer, false))
		return -1;
	for (size_t i = 0; flows.memory && i < tables.of[PCHLB_FLOW_TABLE].count; i++)
		restub(&tables, tallies.memory, (union pchlb_stub *)flows.memory + i,
		       &tables.of[PCHLB_FLOW_TABLE].flows[i].lease, false);
	for (size_t i = 0; i < min(tables.nat_count, nats.bytes / sizeof(union pchlb_stub)); i++) {
		const struct pchlb_nat *nat = tables_nat(&tables, i);

		restub(&tables, tallies.memory, (union pchlb_stub *)nats.memory + i, &nat->lease,
		       pchlb_has_handshake(nat->tuples->proto));
	}
	return 0;
}
