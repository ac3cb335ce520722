/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A slot, or a range of them like 4-7, as files have it. */
#ifndef PCHLB_CONFIG_SLOT_RANGE_H
#define PCHLB_CONFIG_SLOT_RANGE_H

#include <jansson.h>

#include "fields.h"

struct slot_range {
	uint64_t first, last;
};

int read_slot_range(const struct source *source, const struct node *node, struct slot_range *range);
json_t *slot_range_json(uint32_t first, uint32_t end);

#endif
