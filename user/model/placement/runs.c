// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "runs.h"

uint32_t slot_run_end(const uint32_t *words, uint32_t count, uint32_t first)
{
	uint32_t end = first;

	while (end < count && words[end] == words[first])
		end++;
	return end;
}

/* A hole: no backend, and no flows admitted. */
#define BLANK pchlb_slot(GONE, 0)

/* In a table that has fallbacks, only the slots among them take flows. */
static uint32_t *slots_with_blanks(const struct pchlb_table *table)
{
	uint32_t *slots = duplicate(table->words, table->slots, sizeof(*slots));

	for_each(word, slots, table->fallbacks ? table->slots : 0)
		*word = BLANK;
	for_each(slot, table->words + table->slots, table->fallbacks)
		slots[*slot] = table->words[*slot];
	return slots;
}

struct slot_run *past_runs(const struct service *service, const struct past *past, size_t *count)
{
	uint32_t *slots __free = slots_with_blanks(&past->select);
	struct slot_run *runs = NULL;

	*count = 0;
	for (uint32_t first = 0, end; first < past->select.slots; first = end) {
		uint32_t backend = pchlb_slot_backend(slots[first]);
		struct slot_run *run = append(runs, *count);

		end = slot_run_end(slots, past->select.slots, first);
		*run = (struct slot_run){ first, end - first, pchlb_slot_admit(slots[first]) };
		if (backend != GONE)
			run->backend = service->backends[backend].at;
	}
	return runs;
}

struct pchlb_table blank_table(uint32_t slots)
{
	uint32_t *words = allocate(slots, sizeof(*words));

	for_each(word, words, slots)
		*word = BLANK;
	return (struct pchlb_table){ words, slots };
}

int past_put_run(struct past *past, const struct service *service, const struct slot_run *run)
{
	const struct backend *backend = service_backend(service, &run->backend);

	if ((uint64_t)run->first + run->count > past->select.slots)
		return fail("a run of slots does not fit its table");
	for_each(word, (uint32_t *)past->select.words + run->first, run->count)
		*word = pchlb_slot(backend ? backend - service->backends : GONE, run->admit);
	return 0;
}

void history_add(struct history *history, const struct past *past)
{
	uint32_t count = past->select.slots, available = 0;
	uint32_t *words = allocate(count, 2 * sizeof(*words));

	for (uint32_t slot = 0; slot < count; slot++) {
		words[slot] = past->select.words[slot];
		if (words[slot] != BLANK)
			words[count + available++] = slot;
	}
	if (!available || history->count == PCHLB_MAX_PASTS) {
		free(words);
		return;
	}
	history->pasts[history->count] = *past;
	history->pasts[history->count++].select = table_finish(words, count, available);
}

void past_free(struct past *past)
{
	free((void *)past->select.words);
}
