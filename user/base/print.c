// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <stdarg.h>

#include "print.h"

#define MAX_LINE 4200 /* a whole failure, and the words before it */
#define ESCAPE_SIZE 4

/* Beyond ASCII: the C1 controls, line separators, and the marks that reorder a line. */
static bool is_control(uint32_t code)
{
	return code < 0xa0 || (code >= 0x2028 && code <= 0x202e) ||
	       (code >= 0x2066 && code <= 0x2069);
}

size_t printable_size(const char *at)
{
	static const uint32_t lowest[] = { [2] = 0x80, [3] = 0x800, [4] = 0x10000 };
	unsigned char first = *at;
	size_t size = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : 2;
	uint32_t code = first & 0xffU >> size;

	if (first < 0xc0)
		return first >= ' ' && first <= '~';
	for (size_t i = 1; i < size; i++) {
		if ((at[i] & 0xc0) != 0x80)
			return 0;
		code = code << 6 | (at[i] & 0x3f);
	}
	if (code < lowest[size] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
		return 0;
	return is_control(code) ? 0 : size;
}

void print_line(FILE *out, const char *format, ...)
{
	char raw[MAX_LINE], line[ESCAPE_SIZE * MAX_LINE], *end = line;
	va_list args;

	va_start(args, format);
	vsnprintf(raw, sizeof(raw), format, args);
	va_end(args);
	for (const char *at = raw; *at;) {
		size_t size = printable_size(at);

		if (size)
			end = mempcpy(end, at, size);
		else
			end += snprintf(end, ESCAPE_SIZE + 1, "\\x%02x", (unsigned char)*at);
		at += size ?: 1;
	}
	*end++ = '\n';
	fwrite(line, 1, end - line, out);
}
