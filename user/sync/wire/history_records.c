// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "history_records.h"
#include "model/placement/history.h"

static struct endpoint endpoint_in(const struct service *service, uint32_t word)
{
	uint32_t backend = pchlb_slot_backend(word);

	return backend == GONE ? (struct endpoint){} : service->backends[backend].at;
}

static uint64_t digest_of(const struct service *service, const struct past *past)
{
	uint32_t *slots __free = past_slots(past);
	uint64_t digest = pch_mix(pch_mix(past->seed) ^ past->hash);

	for_each(word, slots, past->select.slots) {
		struct endpoint at = endpoint_in(service, *word);

		digest = pchlb_absorb(digest + ((uint32_t)at.port << 8 | pchlb_slot_admit(*word)),
				      &at.addr);
	}
	return digest;
}

struct tables_of {
	struct table present;
	struct past items[MAX_TABLES];
	uint8_t count;
};

static struct tables_of tables_of(const struct service *service)
{
	struct tables_of tables = { table_build(service) };

	for_each(past, service->history.pasts, service->history.count)
		tables.items[tables.count++] = *past;
	if (tables.present.select.slots)
		tables.items[tables.count++] =
			(struct past){ tables.present.select, service->options.seed,
				       tables.present.hash };
	return tables;
}

static void tables_of_free(struct tables_of *tables)
{
	table_free(&tables->present);
}

struct history_record history_summary(const struct service *service)
{
	struct tables_of tables __cleanup(tables_of_free) = tables_of(service);
	struct history_record summary = { service->key, .count = tables.count };

	for (uint32_t i = 0; i < tables.count; i++) {
		const struct past *table = &tables.items[i];

		summary.tables[i] = (struct table_summary){ digest_of(service, table), table->seed,
							    table->select.slots,
							    i < service->history.count ? 0 : NEVER,
							    table->hash };
	}
	return summary;
}

static void put_table(const struct service *service, const struct past *table, uint8_t index,
		      struct record_sink *sink)
{
	uint32_t *slots __free = past_slots(table);

	for (uint32_t first = 0, end; first < table->select.slots; first = end) {
		struct record record = { RECORD_RUN };

		for (end = first; end < table->select.slots && slots[end] == slots[first];)
			end++;
		record.run = (struct run_record){ index, pchlb_slot_admit(slots[first]), first,
						  end - first, endpoint_in(service, slots[first]) };
		if (slots[first] != GONE)
			sink->put(sink, &record);
	}
}

void history_put_runs(const struct service *service, struct record_sink *sink)
{
	struct tables_of tables __cleanup(tables_of_free) = tables_of(service);

	for (uint32_t index = 0; index < tables.count; index++)
		put_table(service, &tables.items[index], index, sink);
	sink->put(sink, &(struct record){ RECORD_HISTORY_END });
}

void draft_begin(struct draft *draft, const struct service *service,
		 const struct history_record *summary)
{
	draft_free(draft);
	*draft = (struct draft){ service, *summary };
	for (uint32_t i = 0; i < summary->count; i++) {
		draft->slots[i] = allocate(summary->tables[i].slots, sizeof(uint32_t));
		for_each(word, draft->slots[i], summary->tables[i].slots)
			*word = GONE;
	}
}

int draft_add(struct draft *draft, const struct run_record *run)
{
	const struct backend *backend;
	uint32_t end = run->first + run->count;

	if (!draft->service)
		return 0;
	if (run->table >= draft->summary.count || run->first < draft->filled[run->table] ||
	    end > draft->summary.tables[run->table].slots)
		return fail("a run of slots does not fit its table");
	backend = service_backend(draft->service, &run->backend);
	for (uint32_t slot = run->first; slot < end; slot++)
		draft->slots[run->table][slot] =
			pchlb_slot(backend ? backend - draft->service->backends : GONE, run->admit);
	draft->filled[run->table] = end;
	return 0;
}

struct history draft_history(const struct draft *draft, uint64_t now)
{
	const struct history_record *summary = &draft->summary;
	struct history history = { .is_from_peer = true };

	if (summary->switched)
		history.switched.ms =
			now + min(summary->switched, service_idle(draft->service) + SECOND);
	for (uint32_t i = 0; i < summary->count; i++) {
		const struct table_summary *past = &summary->tables[i];
		struct pchlb_table table = past_table_of(draft->slots[i], past->slots);

		if (table.slots && past->left && history.count < PCHLB_MAX_PASTS)
			history.pasts[history.count++] = (struct past){
				table, past->seed, past->hash, { now + past->left }
			};
		else
			free((void *)table.words);
	}
	return history;
}

void draft_free(struct draft *draft)
{
	for_each(slots, draft->slots, ARRAY_SIZE(draft->slots))
		free(*slots);
	*draft = (struct draft){};
}
