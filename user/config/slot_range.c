// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "slot_range.h"

int read_slot_range(const struct source *source, const struct node *node, struct slot_range *range)
{
	struct text copy = text("%s", node->text);
	char *last = copy.s, *first = strsep(&last, "-");

	if (expect(source, node, NODE_SCALAR, "a slot, or a range like 4-7"))
		return -1;
	if (parse_number(first, 0, MAX_SLOTS - 1, &range->first) ||
	    parse_number(last ?: first, range->first, MAX_SLOTS - 1, &range->last))
		return fail_at(source, node->line, "slots: %s", failure());
	return 0;
}

json_t *slot_range_json(uint32_t first, uint32_t end)
{
	return end - first == 1 ? json_integer(first) : json_sprintf("%u-%u", first, end - 1);
}
