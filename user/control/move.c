// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "create.h"
#include "forwarding.h"
#include "host.h"
#include "move.h"
#include "open.h"
#include "store/arena/ids.h"
#include "store/arena/watches.h"
#include "store/core/held.h"
#include "store/counters/counters.h"
#include "store/flows/copy.h"
#include "store/store.h"
#include "store/trace.h"
#include "swap.h"

/*
 * It covers copying the tables and loading the programs, and ends the freeze of a killed command.
 */
#define FREEZE_LEASE MINUTE

/* These do not depend on the limits, and keep no id for long, so all generations share them. */
static const char *const lasting_maps[] = {
	MAP_STATS, MAP_LINKS,	 MAP_TRACE,	    MAP_WATCHES,
	MAP_HOLDS, "pchlb_mtus", "pchlb_datagrams", "pchlb_rates",
};

static uint32_t highest_id(const struct services *services)
{
	uint32_t highest = 0;

	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			highest = max(highest, backend->handle.id);
	return highest;
}

/* Flows and translations name their backend by its id, so only then can their maps be shared. */
static bool keeps_ids(const struct services *services, const struct pchlb_limits *limits)
{
	return highest_id(services) < PCHLB_USABLE_IDS(limits->backends);
}

bool move_keeps_translations(const struct balancer *balancer, const struct services *services,
			     const struct pchlb_limits *limits)
{
	for_each(service, services->items, services->count)
		if (pchlb_mode_is_nat(service->options.mode))
			return limits->nat_flows == balancer->state->limits.nat_flows &&
			       keeps_ids(services, limits);
	return false;
}

static int create_successor(struct balancer *new, const struct balancer *old,
			    const struct services *services, const struct pchlb_limits *limits)
{
	int translations __cleanup(close_fd) = -1;
	struct pchlb_state state = *old->state;

	new->access = WRITE;
	for_each(name, lasting_maps, ARRAY_SIZE(lasting_maps))
		if (maps_find(&old->maps, *name) && maps_share(&new->maps, &old->maps, *name))
			return -1;
	if (keeps_ids(services, limits) && !old->old.state &&
	    (maps_share(&new->maps, &old->maps, MAP_SYNS) ||
	     maps_share(&new->maps, &old->maps, MAP_LOGS)))
		return -1;
	if ((move_keeps_translations(old, services, limits) &&
	     held_find(old, HELD_NATS, &translations)) ||
	    balancer_create(new, limits, translations))
		return -1;
	if (!state.hz)
		return 0; /* no command has set the old one up, so it holds nothing */
	state.layout = PCHLB_LAYOUT;
	/* The tag of a handshake cannot be made again with another salt. */
	state.has_old_salts = services->count && (state.has_old_salts || old->old.state);
	if (limits->flows != state.limits.flows)
		memset(state.full_at, 0, sizeof(state.full_at));
	state.limits = *limits;
	state.root = state.used[0] = state.used[1] = 0;
	state.trace_until = state.frozen_until = state.nat_size = state.chunks = 0;
	state.generation++;
	state.moving = true;
	*new->state = state;
	/* Translations name their client's next hop by its number. */
	for (uint32_t i = 0; i < PCHLB_NEXT_HOPS; i++)
		if (balancer_next_hops(old)[i].used)
			balancer_next_hops(new)[i] = balancer_next_hops(old)[i];
	return 0;
}

static bool is_in_use(const struct services *services, enum pchlb_flow_table table)
{
	for_each(service, services->items, services->count)
		if (service_uses_table(service, table))
			return true;
	return false;
}

/* A table that no service uses any more is left behind. Earlier layouts know no flags on flows. */
static int share_tables(struct balancer *new, const struct balancer *old,
			const struct services *services)
{
	const struct pchlb_limits *limits = &new->state->limits;

	for (int table = 0; table < PCHLB_FLOW_TABLES; table++)
		if (is_in_use(services, table) && limits->flows == old->state->limits.flows &&
		    !(table == PCHLB_FLOW_TABLE && old->old.state) &&
		    (held_share(new, old, HELD_FLOWS + table) ||
		     held_share(new, old, HELD_CLIENTS6 + table) ||
		     held_share(new, old, HELD_VIPS + table)))
			return -1;
	if (move_keeps_translations(old, services, limits) &&
	    (held_share(new, old, HELD_NATS) || held_share(new, old, HELD_NAT_INDEX) ||
	     held_share(new, old, HELD_NAT_HINTS)))
		return -1;
	return 0;
}

static int copy_services(struct balancer *new, const struct balancer *old,
			 struct services *services)
{
	struct plan plan __cleanup(plan_free) = plan_adding(services);
	bool same_ids = keeps_ids(services, &new->state->limits), families[2] = {};

	for_each(service, services->items, services->count) {
		for_each(backend, service->backends, service->backend_count) {
			families[pchlb_addr_is_v4(&backend->at.addr)] = true;
			if (same_ids)
				ids_adopt(new, backend);
			else
				backend->handle = (struct handle){};
		}
	}
	/* Routes are looked up afresh. The old generation may have been living on cached ones. */
	for (int v4 = false; v4 <= true; v4++)
		if (families[v4])
			forwarding_ensure(new, &old->survey, v4);
	if (same_ids && (share_tables(new, old, services) || ids_expire_free(new) ||
			 counters_provide(new, highest_id(services) + 1)))
		return -1;
	return store_commit(new, &plan);
}

/* The new counters started at 0, so a base below 0 carries the old count over. */
static int carry_traffic(struct traffic_reader *reader, uint32_t old_id, struct pchlb_backend *new)
{
	struct traffic traffic;

	if (traffic_read(reader, old_id, &traffic))
		return -1;
	for (int i = 0; i < PCHLB_DIRECTIONS; i++)
		new->base[i] =
			(struct pchlb_traffic){ -traffic.of[i].packets, -traffic.of[i].bytes };
	return 0;
}

/*
 * Carries over the counts, and the flows that are not shared. It can be repeated. Both generations
 * have the same services in the same order, since no command changes either until the move is
 * finished.
 */
static int catch_up(struct balancer *new, const struct balancer *old, size_t *lost)
{
	struct services from __cleanup(services_free) = store_read_all(old);
	struct services to __cleanup(services_free) = store_read_all(new);
	uint32_t *owners __free = allocate(balancer_ids(old), sizeof(*owners));
	TRAFFIC_READER(reader, old);

	for (size_t i = 0; i < min(from.count, to.count); i++) {
		const struct service *was = &from.items[i], *is = &to.items[i];

		for (uint32_t j = 0; j < min(was->backend_count, is->backend_count); j++) {
			const struct handle *handle = &is->backends[j].handle;
			uint32_t old_id = was->backends[j].handle.id;

			if (carry_traffic(&reader, old_id, &new->backends[handle->id]))
				return -1;
			owners[old_id] = pchlb_owner(handle->id, handle->member);
		}
	}
	return tables_copy(old, new, owners, lost);
}

/*
 * A connection whose entry came too late for the copy would go by the base in the new generation.
 * So until the programs are replaced, the old ones find no room, and send it by the base from the
 * start.
 */
static int freeze_pinning(struct balancer *old, const struct balancer *new)
{
	struct held from __cleanup(held_close) = {}, to __cleanup(held_close) = {};
	struct clock clock;

	if (held_open(&from, old, HELD_FLOWS + PCHLB_FLOW_TABLE, 0, false) ||
	    held_open(&to, new, HELD_FLOWS + PCHLB_FLOW_TABLE, 0, false))
		return -1;
	if (!to.memory || from.map_id == to.map_id)
		return 0;
	if (clock_read(old, &clock))
		return -1;
	old->state->frozen_until = tick_at(&clock, clock.wall + FREEZE_LEASE);
	return wait_for_packets();
}

/* In an earlier layout, track has watched no slot for the flows that changes have moved. */
static int watch_old_flows(struct balancer *new, const struct balancer *old)
{
	struct services services __cleanup(services_free) = {};
	struct watches watches __cleanup(watches_close) = {};
	struct clock clock;

	if (!old->old.state)
		return 0;
	if (watches_open(&watches, new, true) || clock_read(new, &clock))
		return -1;
	services = store_read_all(new);
	for_each(service, services.items, services.count) {
		uint32_t until = tick_at(&clock, clock.wall + service_idle(service) + SECOND);

		for (uint32_t slot = 0;
		     service_flows(service) == PCHLB_FLOWS_TRACK && slot < service->history.span;
		     slot++)
			watches_raise(&watches, service, slot, until);
	}
	return 0;
}

static int take_over(struct balancer *new, struct balancer *old, const struct survey *survey)
{
	size_t lost;

	if (freeze_pinning(old, new) || watch_old_flows(new, old) || catch_up(new, old, &lost) ||
	    replace_programs(survey, &new->maps))
		return -1;
	/* Once more, for what the old programs did until their last packet. */
	if (wait_for_packets() || watch_old_flows(new, old) || catch_up(new, old, &lost))
		warn("the new programs run, but lack the old ones' last flows and counts: %s",
		     failure());
	if (lost)
		warn("%zu flows found no room in the new table, and go by the hash", lost);
	trace_evict(old);
	/* The punt handlers must still take what the old XDP programs punted last. */
	new->state->punt_until = max(new->state->punt_until, balancer_live_state(old)->punt_until);
	new->state->moving = false;
	return 0;
}

/* Layout 2 has max-flows for track and as much again for on-change, which now share one table. */
static int make_room_for_both(const struct balancer *old, struct pchlb_limits *limits)
{
	uint64_t entries[PCHLB_FLOW_TABLES], translations, needed;

	if (tables_count(old, &(struct services){}, entries, &translations))
		return -1;
	needed = (entries[PCHLB_FLOW_TABLE] + entries[PCHLB_MOVED_TABLE]) * 3 / 2;
	if (!entries[PCHLB_FLOW_TABLE] || !entries[PCHLB_MOVED_TABLE] || needed <= limits->flows)
		return 0;
	limits->flows = min(needed, MAX_FLOWS);
	warn("track and on-change now share one flow table, so max-flows rises to %u",
	     limits->flows);
	return 0;
}

int move_to_new_maps(struct balancer *balancer, const struct pchlb_limits *limits)
{
	struct services services __cleanup(services_free) = store_read_all(balancer);
	BALANCER(new);

	if (watches_read(balancer, services.items, services.count) ||
	    create_successor(&new, balancer, &services, limits) ||
	    copy_services(&new, balancer, &services) || publish_arrivals(&new, &balancer->survey) ||
	    publish_permanent_neighbours(&new) || take_over(&new, balancer, &balancer->survey))
		return -1;
	balancer_swap(balancer, &new);
	return survey_take(&balancer->survey);
}

static int finish_move(struct balancer *balancer)
{
	BALANCER(old);

	if (balancer_find_predecessor(&old, balancer))
		return -1;
	if (!old.state) {
		balancer->state->moving = false;
		return 0;
	}
	if (take_over(balancer, &old, &balancer->survey))
		return -1;
	return survey_take(&balancer->survey);
}

int move_if_due(struct balancer *balancer)
{
	struct pchlb_limits limits = balancer->state->limits;

	/* Release 0.2 may have been killed in a move of its own. The older generation is left out.
	 */
	if (balancer->old.state &&
	    (make_room_for_both(balancer, &limits) || move_to_new_maps(balancer, &limits)))
		return fail_in("%s", "cannot migrate the maps of an earlier release");
	return balancer->state->moving ? finish_move(balancer) : 0;
}
