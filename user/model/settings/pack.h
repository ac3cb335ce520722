/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Settings as they are stored in maps. Each one that is not at its default takes a tag, a length
 * and a value, and a zero tag ends the list. A number is stored in as few bytes as it needs, least
 * significant first, and any other value as its text.
 *
 * A reader skips a tag that it does not know, and leaves a missing setting at its default. So a new
 * setting needs a new tag, but no new map layout.
 */
#ifndef PCHLB_MODEL_SETTINGS_PACK_H
#define PCHLB_MODEL_SETTINGS_PACK_H

#include "setting.h"

struct packed {
	uint8_t *bytes; /* grown by append() */
	size_t size;
};

void packed_free(struct packed *packed);

/* Adds one list to @packed. */
void settings_pack(struct packed *packed, const struct setting *table, const void *options,
		   const void *defaults);
/* Reads the list at *at into @options, which hold the defaults, and moves *at past it. */
void settings_unpack(const uint8_t **at, const struct setting *table, void *options);

#endif
