// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/memory.h"
#include "spaces.h"

/* The length of the space at @at, or 0. */
static size_t space_len(const char *at)
{
	static const char *const spaces[] = { "\t",	"\u00a0", "\u2002", "\u2003", "\u2007",
					      "\u2009", "\u200b", "\u202f", "\u3000", "\ufeff" };

	if (*at >= ' ' && *at <= '~')
		return 0;
	for_each(space, spaces, ARRAY_SIZE(spaces))
		if (!strncmp(at, *space, strlen(*space)))
			return strlen(*space);
	return 0;
}

char *with_plain_spaces(const char *text)
{
	char *copy = allocate(strlen(text) + 1, 1);

	for (char *out = copy; *text; out++) {
		size_t len = space_len(text);

		*out = *(len ? " " : text);
		text += len ?: 1;
	}
	return copy;
}
