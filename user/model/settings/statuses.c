// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/error.h"
#include "base/memory.h"
#include "base/parse.h"
#include "statuses.h"

static int add_range(struct statuses *statuses, char *range)
{
	struct text whole = quoted(range);
	const char *from = strsep(&range, "-");
	uint64_t first, last;

	if (parse_number(from, FIRST_STATUS, LAST_STATUS, &first) ||
	    parse_number(range ?: from, first, LAST_STATUS, &last))
		return fail("%s is not an HTTP status; write one like 200, or a range like 200-299",
			    whole.s);
	while (first <= last)
		bitmap_set(statuses->bitmap, first++);
	return 0;
}

int statuses_parse(const char *value, struct statuses *statuses)
{
	char *copy __free = duplicate(value, strlen(value) + 1, 1);
	char *rest, *range = strtok_r(copy, ", ", &rest);
	struct statuses parsed = {};

	if (!range)
		return fail("no status is given; write one like 200");
	for (; range && strcmp(value, "0") != 0; range = strtok_r(NULL, ", ", &rest))
		if (add_range(&parsed, range))
			return -1;
	if (strlen(statuses_text(&parsed).s) == sizeof(struct text) - 1)
		return fail("the list is too long; join some of its codes into ranges");
	*statuses = parsed;
	return 0;
}

struct text statuses_text(const struct statuses *statuses)
{
	struct text result = {};

	for (int status = FIRST_STATUS; status <= LAST_STATUS; status++) {
		if (!bitmap_has(statuses->bitmap, status))
			continue;
		if (!bitmap_has(statuses->bitmap, status - 1))
			result = text("%s%s%d", result.s, result.s[0] ? "," : "", status);
		else if (!bitmap_has(statuses->bitmap, status + 1))
			result = text("%s-%d", result.s, status);
	}
	return result.s[0] ? result : text("0");
}

bool statuses_accept(const struct statuses *statuses, long status)
{
	if (!memcmp(statuses, &(struct statuses){}, sizeof(*statuses)))
		return status >= 200 && status <= 399;
	return status >= FIRST_STATUS && status <= LAST_STATUS &&
	       bitmap_has(statuses->bitmap, status);
}
