// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>

#include "util.h"

static char message[4096];

void set_failure(const char *format, ...)
{
	char composed[sizeof(message)]; /* an argument may be the old message */
	va_list args;

	va_start(args, format);
	vsnprintf(composed, sizeof(composed), format, args);
	va_end(args);
	memcpy(message, composed, sizeof(message));
}

const char *failure(void)
{
	return message;
}

void warn(const char *format, ...)
{
	char composed[sizeof(message)];
	va_list args;

	va_start(args, format);
	vsnprintf(composed, sizeof(composed), format, args);
	va_end(args);
	fprintf(stderr, "pchlb: warning: %s\n", composed);
}

void *must_have(void *memory)
{
	if (!memory) {
		fputs("pchlb: out of memory\n", stderr);
		exit(EXIT_FAILURE);
	}
	return memory;
}

void *allocate(size_t count, size_t size)
{
	return must_have(calloc(count ?: 1, size));
}

void *duplicate(const void *from, size_t count, size_t size)
{
	void *to = allocate(count, size);

	return count ? memcpy(to, from, count * size) : to;
}

/* The capacity is implied: the power of two at or above the count. */
void *grow(void *array, size_t count, size_t size)
{
	if (!(count & (count - 1)))
		array = must_have(reallocarray(array, count ? 2 * count : 1, size));
	memset((char *)array + count * size, 0, size);
	return array;
}

void free_indirect(void *pointer)
{
	free(*(void **)pointer);
}

void sort(void *array, size_t count, size_t size, int (*compare)(const void *, const void *))
{
	if (count)
		qsort(array, count, size, compare);
}

void *search(const void *key, const void *array, size_t count, size_t size,
	     int (*compare)(const void *, const void *))
{
	return count ? bsearch(key, array, count, size, compare) : NULL;
}

struct text text(const char *format, ...)
{
	struct text result;
	va_list args;

	va_start(args, format);
	vsnprintf(result.s, sizeof(result.s), format, args);
	va_end(args);
	return result;
}

struct text quoted(const char *value)
{
	struct text result = { "'" };
	size_t len = 1;

	for (; *value && len < sizeof(result.s) / 2; value++) {
		unsigned char c = *value;

		len += snprintf(result.s + len, 5, c < ' ' || c > '~' ? "\\x%02x" : "%c", c);
	}
	snprintf(result.s + len, 5, *value ? "...'" : "'");
	return result;
}

struct text plain_or_quoted(const char *value)
{
	for (const char *c = value; *c; c++)
		if (*c <= ' ' || *c > '~')
			return quoted(value);
	return *value ? text("%s", value) : quoted(value);
}

struct text alternatives(const char *const *names)
{
	struct text result = text("%s", *names++);

	for (; *names; names++)
		result = text("%s%s%s", result.s, names[1] ? ", " : " or ", *names);
	return result;
}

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
	for_each(unit, units, is_number ? ARRAY_SIZE(units) : 0) {
		double rounded = number * (double)unit->length + 0.5;

		if (!strcasecmp(*end ? end : "s", unit->name) && rounded >= (double)low &&
		    rounded < (double)high + 1) {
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
