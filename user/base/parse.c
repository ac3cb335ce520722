// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <inttypes.h>

#include "error.h"
#include "parse.h"

int parse_number(const char *value, uint64_t low, uint64_t high, uint64_t *number)
{
	bool hex = !strncasecmp(value, "0x", 2);
	const char *digits = hex ? value + 2 : value;

	errno = 0;
	*number = strtoull(digits, NULL, hex ? 16 : 10);
	if (!*digits || digits[strspn(digits, hex ? "0123456789abcdefABCDEF" : "0123456789")] ||
	    errno || *number < low || *number > high)
		return fail("%s is not a whole number from %" PRIu64 " to %" PRIu64,
			    quoted(value).s, low, high);
	return 0;
}

int parse_name(const char *value, const char *const *names)
{
	for (int i = 0; names[i]; i++)
		if (!strcasecmp(value, names[i]))
			return i;
	return fail("%s is unknown; use %s", quoted(value).s, alternatives(names).s);
}

int parse_bool(const char *value)
{
	static const char *const names[] = { "false", "true", "no", "yes", "off", "on", NULL };
	int position = parse_name(value, names);

	return position < 0 ? fail("%s is neither true nor false", quoted(value).s) : position % 2;
}

static const struct unit {
	const char *name;
	uint64_t length;
} units[] = { { "d", DAY }, { "h", HOUR }, { "m", MINUTE }, { "s", SECOND }, { "ms", 1 } };

int parse_duration(const char *value, uint64_t low, uint64_t high, uint64_t *duration)
{
	char *end;
	double number = strtod(value, &end);
	bool is_number = end > value && end == value + strspn(value, "0123456789.");

	end += *end == ' ';
	for_each(unit, units, ARRAY_SIZE(units)) {
		double rounded = number * (double)unit->length + 0.5;

		if (is_number && !strcasecmp(*end ? end : "s", unit->name) &&
		    rounded >= (double)low && rounded < (double)high + 1) {
			*duration = (uint64_t)rounded;
			return 0;
		}
	}
	return fail("%s is not a time from %s to %s, written like 500ms, 5s, 10m or 2h",
		    quoted(value).s, duration_text(low).s, duration_text(high).s);
}

struct text duration_text(uint64_t duration)
{
	for_each(unit, units, ARRAY_SIZE(units))
		if (duration && duration % unit->length == 0)
			return text("%" PRIu64 "%s", duration / unit->length, unit->name);
	return text("0s");
}
