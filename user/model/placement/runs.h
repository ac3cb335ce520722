/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A past table as runs of like slots, which is how files and peers have it. */
#ifndef PCHLB_MODEL_PLACEMENT_RUNS_H
#define PCHLB_MODEL_PLACEMENT_RUNS_H

#include "table.h"

struct slot_run {
	uint32_t first, count;
	uint8_t admit;
	struct endpoint backend; /* all zeros if it has been removed */
};

/* Slots that took no flows. Files and records leave them out. */
static inline bool run_is_hole(const struct slot_run *run)
{
	return !run->admit && !pchlb_addr_is_set(&run->backend.addr);
}

/* The first slot after @first that has another word, or @count. */
uint32_t slot_run_end(const uint32_t *words, uint32_t count, uint32_t first);
/* The runs cover all slots, in order. The caller frees the array. */
struct slot_run *past_runs(const struct service *service, const struct past *past, size_t *count);

/* To build a past table, start with a blank one, put runs into it, and add it to a history. */
struct pchlb_table blank_table(uint32_t slots);
/* A backend that @service lacks counts as removed. Fails if the run ends past the table. */
int past_put_run(struct past *past, const struct service *service, const struct slot_run *run);
/* Adds a copy, unless the table has nothing but holes or the history is full. */
void history_add(struct history *history, const struct past *past);
void past_free(struct past *past);

#endif
