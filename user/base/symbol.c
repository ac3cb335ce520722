// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <search.h>

#include "memory.h"
#include "symbol.h"

static void *symbols;

static int compare_texts(const void *a, const void *b)
{
	return strcmp(a, b);
}

const char *symbol(const char *value)
{
	const char **found;

	if (!*value)
		return NULL;
	found = tfind(value, &symbols, compare_texts);
	if (!found)
		found = must_have(tsearch(must_have(strdup(value)), &symbols, compare_texts));
	return *found;
}
