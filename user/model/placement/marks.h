/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The marks of "flows second-chance". hops.h says how they are used. Times are Unix times. */
#ifndef PCHLB_MODEL_PLACEMENT_MARKS_H
#define PCHLB_MODEL_PLACEMENT_MARKS_H

#include "hops.h"
#include "table.h"

extern const struct mark unmarked;

/* The mark of a slot, made if there is none. */
struct mark *mark_at(struct service *service, uint32_t slot);
void mark_add_former(struct mark *mark, uint32_t backend);

/* Adds to the marks of @after those of @before, which may be NULL, and those of the change. */
void marks_update(struct service *after, const struct service *before, uint32_t now);
/* Of services with the same backends. */
bool marks_equal(const struct service *a, const struct service *b, uint32_t now);

/* How many marks the walk needs a place for: 0 if there are none. */
uint32_t marks_span(const struct service *service, const struct table *table);
/*
 * Writes the words of one mark, with the time @until. @name gives a backend's number in the
 * table's slots.
 */
void mark_encode(uint32_t words[PCHLB_MARK_WORDS], const struct service *service,
		 const struct mark *mark, uint32_t until,
		 uint32_t (*name)(const struct service *service, uint32_t backend));

#endif
