// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/placement/history.h"
#include "watches.h"

/* So long after a waiting command's last sign of life, the datapath stops noting flows for it. */
#define DRAIN_LEASE (5 * SECOND)

int watches_open(struct watches *watches, const struct balancer *balancer, bool writable)
{
	if (watches->balancer)
		return 0;
	watches->balancer = balancer;
	watches->all = map_memory(&balancer->maps, MAP_WATCHES, writable);
	/* Layout 2 holds no single flows. */
	if (balancer->old.state)
		return watches->all ? 0 : -1;
	watches->holds = map_memory(&balancer->maps, MAP_HOLDS, false);
	return watches->all && watches->holds ? 0 : -1;
}

void watches_close(struct watches *watches)
{
	if (!watches->balancer)
		return;
	unmap_memory(&watches->balancer->maps, MAP_WATCHES, watches->all);
	unmap_memory(&watches->balancer->maps, MAP_HOLDS, watches->holds);
}

static uint32_t hash_of(const struct watches *watches, const struct service *service)
{
	const struct service_key *key = &service->key;

	return pchlb_watch_hash(balancer_flow_salt(watches->balancer, key, NULL), key->port_max);
}

static struct pchlb_service_watch *watch_of(const struct watches *watches,
					    const struct service *service)
{
	return &watches->all->services[pchlb_service_watch_index(hash_of(watches, service))];
}

void watches_raise(const struct watches *watches, const struct service *service, uint32_t slot,
		   uint32_t until)
{
	pchlb_raise(&watches->all->slots[pchlb_slot_watch_index(hash_of(watches, service), slot)],
		    until);
	pchlb_raise(&watch_of(watches, service)->until, until);
}

void watches_hold(const struct watches *watches, const struct service *service, uint32_t now,
		  uint32_t until)
{
	pchlb_raise(&watch_of(watches, service)->until, until);
	pchlb_extend(&watch_of(watches, service)->hold, now, now, until);
}

union pchlb_hold watches_hold_of(const struct watches *watches, const struct service *service)
{
	return (union pchlb_hold){ .both = READ_ONCE(watch_of(watches, service)->hold.both) };
}

union pchlb_hold watches_postponement(const struct watches *watches, const struct service *service)
{
	uint32_t index = pchlb_service_watch_index(hash_of(watches, service));

	return (union pchlb_hold){ .both = watches->holds ?
						   READ_ONCE(watches->holds->services[index].both) :
						   0 };
}

static bool has_history(const struct service *service)
{
	return service && service_uses_table(service, PCHLB_FLOW_TABLE);
}

/* The time becomes 0 if the deadline has lapsed. */
static void read_deadline(struct deadline *deadline, union pchlb_hold hold,
			  const struct clock *clock)
{
	uint32_t tick = pchlb_held_until(hold, deadline->tick);

	deadline->ms = 0;
	if (tick > clock->ticks)
		deadline->ms = clock->wall + ticks_to_ms(clock->hz, tick - clock->ticks);
}

/* This frees nothing, so it can work on a shallow copy. The span shrinks to the watched slots. */
static void read_history(const struct watches *watches, struct service *service,
			 const struct clock *clock)
{
	const struct pchlb_service_watch *watch = watch_of(watches, service);
	union pchlb_hold hold = { .both = READ_ONCE(watch->hold.both) };
	union pchlb_hold some = watches_postponement(watches, service);
	struct history *history = &service->history;
	uint32_t hash = hash_of(watches, service), watched = 0, span = 0;

	if (watches->holds)
		history->lacks_room = watches->holds->until > clock->ticks;
	for_each(past, history->pasts, history->count) {
		read_deadline(&past->until, hold, clock);
		read_deadline(&past->kept, some, clock);
	}
	for (uint32_t slot = 0; watch->until > clock->ticks && slot < history->span; slot++) {
		if (max(max(hold.until, some.until),
			watches->all->slots[pchlb_slot_watch_index(hash, slot)]) > clock->ticks) {
			watched++;
			span = slot + 1;
		}
	}
	if (service_flows(service) == PCHLB_FLOWS_ON_CHANGE)
		history->tracked_share = watched ? (double)watched / history->span : 0;
	history->span = span;
}

static void drop_lapsed(struct history *history)
{
	uint32_t kept = 0;

	for_each(past, history->pasts, history->count) {
		if (past_end(past))
			history->pasts[kept++] = *past;
		else
			free((void *)past->select.words);
	}
	history->count = kept;
}

int watches_read(const struct balancer *balancer, struct service *services, size_t count)
{
	struct watches watches __cleanup(watches_close) = {};
	struct clock clock = {};

	for_each(service, services, count) {
		/* Layout 1 has no watches. */
		if (!has_history(service) || !maps_find(&balancer->maps, MAP_WATCHES))
			continue;
		if (watches_open(&watches, balancer, false) ||
		    (!clock.hz && clock_read(balancer, &clock)))
			return -1;
		read_history(&watches, service, &clock);
		drop_lapsed(&service->history);
	}
	return 0;
}

static void watch_slots(const struct watches *watches, const struct service *after,
			const struct service *before, const struct clock *clock)
{
	struct watch_list list __cleanup(watch_list_free) =
		history_watches(after, before, clock->wall);
	/* The slots outlast the past tables, whose times deadline_tick() rounds up. */
	uint32_t until = tick_at(clock, list.until) + 2;

	for (uint32_t slot = 0; list.count && slot < after->history.span; slot++)
		if (bitmap_has(list.bitmap, slot))
			watches_raise(watches, after, slot, until);
}

int watches_prepare(struct balancer *balancer, const struct plan *plan, const struct clock *clock)
{
	struct watches watches __cleanup(watches_close) = {};

	for_each(change, plan->changes, plan->count) {
		struct service before = change->before ? *change->before : (struct service){};
		bool continues;

		if (!has_history(change->after) || balancer->old.state)
			continue;
		if (watches_open(&watches, balancer, true))
			return -1;
		read_history(&watches, &before, clock);
		continues = change->before && !change->after->history.is_from_peer;
		history_update(change->after, continues ? &before : NULL, clock->wall);
		watch_slots(&watches, change->after, continues ? &before : NULL, clock);
	}
	return 0;
}

int watches_await_drain(const struct balancer *balancer, const struct service *service,
			uint64_t old_flows_until)
{
	struct watches watches __cleanup(watches_close) = {};
	struct pchlb_service_watch *watch;
	struct clock clock;

	if (watches_open(&watches, balancer, true) || clock_read(balancer, &clock))
		return -1;
	watch = watch_of(&watches, service);
	if (old_flows_until > clock.wall)
		pchlb_raise(&watch->old_flows_until, tick_at(&clock, old_flows_until));
	pchlb_raise(&watch->until, tick_at(&clock, clock.wall + DRAIN_LEASE));
	return 0;
}
