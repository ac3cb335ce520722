// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <time.h>

#include "history.h"
#include "runs.h"
#include "slots.h"

/* Time for a command to publish its change, while flows still start by the old table. */
#define SLACK SECOND

uint64_t wall_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * SECOND + now.tv_nsec / NS_PER_MS;
}

static bool is_on_change(const struct service *service)
{
	return service_flows(service) == PCHLB_FLOWS_ON_CHANGE;
}

static struct deadline idle_time_from(const struct service *service, uint64_t now)
{
	return (struct deadline){ now + service_idle(service) + SLACK };
}

/* A copy whose backends have their new @positions. */
static struct pchlb_table renumbered(struct pchlb_table table, const uint32_t *positions)
{
	uint32_t *words = duplicate(table.words, table.slots + table.fallbacks, sizeof(*words));

	for_each(word, words, table.slots) {
		uint32_t backend = pchlb_slot_backend(*word);

		if (positions && backend != GONE)
			backend = positions[backend] == HOLE ? GONE : positions[backend];
		*word = pchlb_slot(backend, pchlb_slot_admit(*word));
	}
	table.words = words;
	return table;
}

struct past table_as_past(const struct service *service, const uint32_t *positions)
{
	struct table table __cleanup(table_free) = table_build(service);
	struct past past = { .seed = service->options.seed, .hash = table.hash };

	past.select = renumbered(table.select, positions);
	return past;
}

/* A slot past the table's end admits no flow, like a hole. */
static uint32_t word_at(const struct past *past, uint32_t slot)
{
	uint32_t word = slot < past->select.slots ? past->select.words[slot] : 0;

	return pchlb_slot_admit(word) ? word : 0;
}

static bool keys_equal(const struct past *a, const struct past *b)
{
	return a->seed == b->seed && a->hash == b->hash;
}

static bool tables_equal(const struct past *a, const struct past *b)
{
	const struct pchlb_table *x = &a->select, *y = &b->select;

	if (!keys_equal(a, b) || x->slots != y->slots || x->fallbacks != y->fallbacks)
		return false;
	for (uint32_t slot = 0; slot < x->slots; slot++)
		if (word_at(a, slot) != word_at(b, slot))
			return false;
	for (uint32_t i = x->slots; x->words && y->words && i < x->slots + x->fallbacks; i++)
		if (x->words[i] != y->words[i] || x->words[x->words[i]] != y->words[y->words[i]])
			return false;
	return true;
}

/* The two tables of a change, with the backends numbered as after it. */
struct step {
	uint32_t *positions;
	struct past old, new;
	bool changes;
};

static struct step step_between(const struct service *before, const struct service *after)
{
	struct step step;

	step.positions = before ? match_backends(before, after) : NULL;
	step.old = before ? table_as_past(before, step.positions) : (struct past){};
	step.new = table_as_past(after, NULL);
	step.changes = before && !tables_equal(&step.old, &step.new);
	return step;
}

static void step_free(struct step *step)
{
	free(step->positions);
	past_free(&step->old);
	past_free(&step->new);
}

/* What is still in force of @old, but no longer than until @latest. */
static struct history inherit(const struct history *old, const uint32_t *positions, uint64_t now,
			      struct deadline latest)
{
	struct history new = { .span = old->span };

	for_each(past, old->pasts, old->count) {
		if (past_end(past) <= now)
			continue;
		new.pasts[new.count] = *past;
		new.pasts[new.count].select = renumbered(past->select, positions);
		/*
		 * The idle time has been lowered. A time from a file may have been rounded up
		 * twice.
		 */
		if (!old->is_from_peer && past->until.ms > latest.ms + 2 * SECOND)
			new.pasts[new.count].until = latest;
		new.count++;
	}
	return new;
}

/*
 * Two past tables are enough. After a further change the second lasts longer instead, and the table
 * being replaced never becomes the base. But a table that is about to lapse must not be prolonged:
 * if it lapsed before the change is published, it would come back and claim flows that it never
 * had.
 */
static void add_past(struct history *history, const struct past *past, struct deadline until,
		     struct deadline kept, uint64_t now)
{
	struct past *last = &history->pasts[max(history->count, 1) - 1];

	if (history->count < 2 ||
	    (history->count < PCHLB_MAX_PASTS && last->until.ms < now + SLACK)) {
		last = &history->pasts[history->count++];
		*last = *past;
		last->select = renumbered(past->select, NULL);
	}
	last->until = until;
	last->kept = kept;
}

/*
 * Whether live flows may have no entry that keeps them where the old table put them. An empty table
 * has placed no flow. Nor does a table tell where persistence has put them. With track, only TCP
 * can tell an old flow from a new one.
 */
static bool becomes_past(const struct service *after, const struct service *before,
			 const struct step *step)
{
	if (!step->old.select.slots || before->options.persistence)
		return false;
	if (is_on_change(after))
		return step->changes;
	return is_on_change(before) || (step->changes && before->history.lacks_room &&
					pchlb_has_handshake(after->key.proto) &&
					service_uses_table(before, PCHLB_FLOW_TABLE));
}

static struct history next_history(const struct service *after, const struct service *before,
				   uint64_t now)
{
	const struct service *source = before ?: after;
	struct deadline kept = idle_time_from(after, now), until = kept;
	struct step step __cleanup(step_free) = step_between(before, after);
	struct history history = inherit(&source->history, step.positions, now, kept);

	/*
	 * Track's past tables are for the flows that lacked room. But the last one is for all,
	 * since the table after it will not be kept, and so must not get flows that have no entry.
	 */
	if (before && !is_on_change(before) && !is_on_change(after) && history.count < 2)
		until.ms = now + SLACK;
	if (before && becomes_past(after, before, &step))
		add_past(&history, &step.old, until, kept, now);
	history.span = max(history.span, max(step.old.select.slots, step.new.select.slots));
	for_each(past, history.pasts, history.count)
		history.span = max(history.span, past->select.slots);
	return history;
}

void history_update(struct service *after, const struct service *before, uint64_t now)
{
	struct history history = {};

	if (service_uses_table(after, PCHLB_FLOW_TABLE))
		history = next_history(after, before, now);
	history_free(&after->history);
	after->history = history;
}

static bool moves_flows(const struct service *before, const struct service *after)
{
	struct step step __cleanup(step_free) = step_between(before, after);

	return step.changes && step.old.select.slots;
}

bool history_needs_flows(const struct service *before, const struct service *after)
{
	return service_uses_table(before, PCHLB_FLOW_TABLE) && !is_on_change(before) &&
	       !service_never_settles(before) && moves_flows(before, after);
}

/* A slot that refuses some flows sends them on to others, which may have changed. */
static void list_differences(struct watch_list *list, uint32_t span, const struct past *table,
			     const struct past *current, bool all)
{
	for (uint32_t slot = 0; slot < span; slot++) {
		uint32_t word = word_at(current, slot);

		if (!all && keys_equal(table, current) && word_at(table, slot) == word &&
		    pchlb_slot_admit(word) == PCHLB_ADMIT_ALL)
			continue;
		list->count += !bitmap_has(list->bitmap, slot);
		bitmap_set(list->bitmap, slot);
	}
}

struct watch_list history_watches(const struct service *after, const struct service *before,
				  uint64_t now)
{
	const struct history *history = &after->history;
	struct step step __cleanup(step_free) = step_between(before, after);
	bool all = before && service_never_settles(before);
	struct watch_list list = {};

	if (!service_uses_table(after, PCHLB_FLOW_TABLE) || service_never_settles(after))
		return list;
	if (before && !all && !step.changes)
		return list;
	list.bitmap = allocate(DIV_ROUND_UP(history->span, 64), sizeof(*list.bitmap));
	for_each(past, history->pasts, history->count) {
		list_differences(&list, history->span, past, &step.new, false);
		list.until = max(list.until, past_end(past));
	}
	/*
	 * A service's first backends leave it settled, since it can have had no flow before them.
	 */
	if (before && (step.old.select.slots || before->history.span || all)) {
		list_differences(&list, history->span, &step.old, &step.new, all);
		list.until = max(idle_time_from(before, now).ms, idle_time_from(after, now).ms);
	}
	return list;
}

void watch_list_free(struct watch_list *list)
{
	free(list->bitmap);
}

double tracked_share(const struct service *service)
{
	return service_flows(service) == PCHLB_FLOWS_TRACK ? 1 : service->history.tracked_share;
}

double history_watched_share(const struct service *before, const struct service *after)
{
	struct service changed __cleanup(service_free) = service_copy(after);
	struct watch_list list __cleanup(watch_list_free) = {};

	/* No time is after this one, so earlier changes are left out. */
	history_update(&changed, before, INT64_MAX);
	list = history_watches(&changed, before, INT64_MAX);
	return list.count ? (double)list.count / changed.history.span : 0;
}

const struct backend *history_base_backend(const struct service *service,
					   const struct endpoint *client,
					   const struct endpoint *vip, uint64_t now)
{
	for_each(past, service->history.pasts, service->history.count) {
		const struct table table = {
			.select = past->select,
			.hash = past->hash,
			.stem = pchlb_salt_stem(past->seed, past->hash, service->key.proto),
		};
		struct pchlb_choice choice;

		if (past->until.ms > now &&
		    table_choose(&table, table_key(&table, client, vip), &choice) &&
		    choice.backend != GONE &&
		    service_keeps_flows_on(service, &service->backends[choice.backend]))
			return &service->backends[choice.backend];
	}
	return NULL;
}

uint64_t history_names_until(const struct service *service, const struct backend *backend)
{
	uint64_t until = 0;

	for_each(past, service->history.pasts, service->history.count) {
		size_t count;
		struct slot_run *runs __free = past_runs(service, past, &count);

		for_each(run, runs, count)
			if (!by_endpoint(&run->backend, &backend->at))
				until = past_end(past);
	}
	return until;
}
