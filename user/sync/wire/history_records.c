// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "history_records.h"
#include "model/placement/history.h"

static struct table_summary summary_of(const struct service *service, const struct past *past,
				       uint32_t left)
{
	size_t count;
	struct slot_run *runs __free = past_runs(service, past, &count);
	uint64_t digest = pch_mix(pch_mix(past->seed) ^ past->hash);

	for_each(run, runs, count)
		for (uint32_t i = 0; i < run->count; i++)
			digest = pchlb_absorb(
				digest + ((uint32_t)run->backend.port << 8 | run->admit),
				&run->backend.addr);
	return (struct table_summary){ digest, past->seed, past->select.slots, left, past->hash };
}

struct history_record history_summary(const struct service *service)
{
	struct past present __cleanup(past_free) = table_as_past(service, NULL);
	struct history_record summary = { service->key };

	for_each(past, service->history.pasts, service->history.count)
		summary.tables[summary.count++] = summary_of(service, past, 0);
	if (present.select.slots)
		summary.tables[summary.count++] = summary_of(service, &present, WIRE_NEVER);
	return summary;
}

static void put_table(const struct service *service, const struct past *table, uint8_t index,
		      struct record_sink *sink)
{
	size_t count;
	struct slot_run *runs __free = past_runs(service, table, &count);

	for_each(run, runs, count)
		if (!run_is_hole(run))
			sink->put(sink, &(struct record){ RECORD_RUN, .run = { index, *run } });
}

void history_put_runs(const struct service *service, struct record_sink *sink)
{
	struct past present __cleanup(past_free) = table_as_past(service, NULL);

	for (uint32_t index = 0; index < service->history.count; index++)
		put_table(service, &service->history.pasts[index], index, sink);
	put_table(service, &present, service->history.count, sink);
	sink->put(sink, &(struct record){ RECORD_HISTORY_END });
}

void draft_begin(struct draft *draft, const struct service *service,
		 const struct history_record *summary)
{
	draft_free(draft);
	*draft = (struct draft){ service, *summary };
	for (uint32_t i = 0; i < summary->count; i++) {
		const struct table_summary *table = &summary->tables[i];

		draft->tables[i] =
			(struct past){ blank_table(table->slots), table->seed, table->hash };
	}
}

int draft_add(struct draft *draft, const struct run_record *run)
{
	if (!draft->service)
		return 0;
	if (run->table >= draft->summary.count || run->slots.first < draft->filled[run->table])
		return fail("a run of slots does not fit its table");
	draft->filled[run->table] = run->slots.first + run->slots.count;
	return past_put_run(&draft->tables[run->table], draft->service, &run->slots);
}

struct history draft_history(const struct draft *draft, uint64_t now)
{
	const struct history_record *summary = &draft->summary;
	struct history history = { .is_from_peer = true };

	for (uint32_t i = 0; i < summary->count; i++) {
		struct past past = draft->tables[i];

		past.until.ms = now + summary->tables[i].left;
		if (summary->tables[i].left)
			history_add(&history, &past);
	}
	return history;
}

void draft_free(struct draft *draft)
{
	for_each(table, draft->tables, ARRAY_SIZE(draft->tables))
		past_free(table);
	*draft = (struct draft){};
}
