/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The past tables of track and on-change, and which slots a change must watch. abi/watch.h has the
 * rules. Times are Unix times in milliseconds.
 */
#ifndef PCHLB_MODEL_PLACEMENT_HISTORY_H
#define PCHLB_MODEL_PLACEMENT_HISTORY_H

#include "table.h"

uint64_t wall_ms(void);

/* The present table. Unless @positions is NULL, it gives the backends their new numbers. */
struct past table_as_past(const struct service *service, const uint32_t *positions);

/*
 * Gives @after the history of @before, with the change between them added. If @before is NULL,
 * @after keeps what is still in force of its own.
 */
void history_update(struct service *after, const struct service *before, uint64_t now);

/* Whether @before logs its flows, and this change relies on their entries. */
bool history_needs_flows(const struct service *before, const struct service *after);

/* The slots that must be watched, and for how long. */
struct watch_list {
	uint64_t *bitmap; /* with a bit for each slot of the span; NULL if there is none */
	uint32_t count;
	uint64_t until;
};

/* Follows history_update() with the same arguments. */
struct watch_list history_watches(const struct service *after, const struct service *before,
				  uint64_t now);
void watch_list_free(struct watch_list *list);

/* The share of flows that read a flow table now, once watches_read() has read the service. */
double tracked_share(const struct service *service);
/* The share of flows that read the flow table because of this change. */
double history_watched_share(const struct service *before, const struct service *after);

/*
 * Where an open flow with no entry goes: by the oldest past table whose backend is alive, or NULL.
 */
const struct backend *history_base_backend(const struct service *service,
					   const struct endpoint *client,
					   const struct endpoint *vip, uint64_t now);
/* When the last past table lapses that gives flows to @backend, or 0. */
uint64_t history_names_until(const struct service *service, const struct backend *backend);

#endif
