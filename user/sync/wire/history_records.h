/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service's history as records for a peer, and back. */
#ifndef PCHLB_SYNC_WIRE_HISTORY_RECORDS_H
#define PCHLB_SYNC_WIRE_HISTORY_RECORDS_H

#include "record.h"

/* Leaves the times at 0. Two tables with one digest send every flow to the same address. */
struct history_record history_summary(const struct service *service);
/* What follows a record that has runs, up to its end. */
void history_put_runs(const struct service *service, struct record_sink *sink);

/* A history whose runs are arriving. */
struct draft {
	const struct service *service; /* NULL while runs are to be skipped */
	struct history_record summary; /* a table with no time left is not wanted */
	struct past tables[MAX_TABLES];
	uint32_t filled[MAX_TABLES];
};

/* @service must outlast the draft. */
void draft_begin(struct draft *draft, const struct service *service,
		 const struct history_record *summary);
/* Fails on a run that is out of order or out of its table. */
int draft_add(struct draft *draft, const struct run_record *run);
/* @now is the Unix time of the summary. */
struct history draft_history(const struct draft *draft, uint64_t now);
void draft_free(struct draft *draft);

#endif
