// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>
#include <inttypes.h>

#include "error.h"
#include "names.h"
#include "parse.h"

#define DIGITS "0123456789"

/* A fraction of zeros is none, except that 1.000 is a thousand in much of the world. */
static bool ends_number(const char *rest)
{
	size_t zeros = *rest == '.' ? strspn(rest + 1, "0") : 0;

	return !*rest || (zeros && zeros != 3 && !rest[1 + zeros]);
}

static bool read_whole_number(const char *value, uint64_t *number)
{
	bool hex = !strncasecmp(value, "0x", 2);
	const char *allowed = hex ? DIGITS "abcdefABCDEF" : DIGITS;
	const char *at = value + (hex ? 2 : *value == '+');

	*number = 0;
	if (!strspn(at, allowed))
		return false;
	for (; *at && strchr(allowed, *at); at += at[1] == '_' && isdigit(at[2] & 0xff) ? 2 : 1) {
		int digit = *at <= '9' ? *at - '0' : tolower(*at) - 'a' + 10;

		if (__builtin_mul_overflow(*number, hex ? 16 : 10, number) ||
		    __builtin_add_overflow(*number, digit, number))
			return false;
	}
	return ends_number(at);
}

int parse_number(const char *value, uint64_t low, uint64_t high, uint64_t *number)
{
	if (read_whole_number(value, number) && *number >= low && *number <= high)
		return 0;
	return fail("%s is not a whole number from %" PRIu64 " to %" PRIu64 "%s", quoted(value).s,
		    low, high, strpbrk(value, ".,") ? "; write it with no point or comma" : "");
}

static int name_position(const char *value, const char *const *names)
{
	for (int i = 0; names[i]; i++)
		if (is_same_name(value, names[i]))
			return i;
	return -1;
}

int parse_name(const char *value, const char *const *names)
{
	int position = name_position(value, names);

	if (position >= 0)
		return position;
	return fail("%s is unknown; use %s%s", quoted(value).s, alternatives(names).s,
		    guess_text(guess_among(value, names), "").s);
}

int parse_bool(const char *value)
{
	static const char *const names[] = { "false", "true", "no", "yes", "off", "on",
					     "0",     "1",    "n",  "y",   NULL };
	int position = name_position(value, names);

	return position < 0 ? fail("%s is neither true nor false", quoted(value).s) : position % 2;
}

static const struct unit {
	const char *names[6]; /* the first is for printing */
	uint64_t length;
} units[] = {
	{ { "d", "day", "days" }, DAY },
	{ { "h", "hr", "hrs", "hour", "hours" }, HOUR },
	{ { "m", "min", "mins", "minute", "minutes" }, MINUTE },
	{ { "s", "sec", "secs", "second", "seconds" }, SECOND },
	{ { "ms", "msec", "msecs", "millisecond", "milliseconds" }, 1 },
};

/* Takes a number and its unit from the front of *at. Returns the unit's length, or 0. */
static uint64_t take_part(const char **at, bool first, double *number)
{
	struct text name;
	char *end;

	*number = strtod(*at, &end);
	if (end == *at || end != *at + strspn(*at, DIGITS "."))
		return 0;
	end += strspn(end, " ");
	name = text("%.*s", (int)strcspn(end, DIGITS ". "), end);
	*at = end + strlen(name.s);
	*at += strspn(*at, " ");
	if (first && !*end)
		return SECOND;
	for_each(unit, units, ARRAY_SIZE(units))
		if (name_position(name.s, unit->names) >= 0)
			return unit->length;
	return 0;
}

int parse_duration(const char *value, uint64_t low, uint64_t high, uint64_t *duration)
{
	uint64_t last = UINT64_MAX;
	const char *at = value;
	double rounded = 0.5;

	do {
		double number;
		uint64_t length = take_part(&at, at == value, &number);

		if (!length || length >= last)
			return fail("%s is not a time; write one like 500ms, 5s, 1m30s or 2h",
				    quoted(value).s);
		rounded += number * (double)length;
		last = length;
	} while (*at);
	if (rounded < (double)low || rounded >= (double)high + 1)
		return fail("%s is too %s; give a time from %s to %s", quoted(value).s,
			    rounded < (double)low ? "short" : "long", duration_text(low).s,
			    duration_text(high).s);
	*duration = (uint64_t)rounded;
	return 0;
}

struct text duration_text(uint64_t duration)
{
	for_each(unit, units, ARRAY_SIZE(units))
		if (duration && duration % unit->length == 0)
			return text("%" PRIu64 "%s", duration / unit->length, unit->names[0]);
	return text("0s");
}
