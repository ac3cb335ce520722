// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/memory.h"
#include "findings.h"

#define MAX_OF_A_KIND 10

void report(struct findings *findings, const char *id, enum severity severity, struct text what,
	    struct text fix)
{
	size_t alike = 0;

	for_each(finding, findings->items, findings->count)
		if (!strcmp(finding->id, id) &&
		    (++alike == MAX_OF_A_KIND || !strcmp(finding->fix.s, fix.s)))
			return;
	*append(findings->items, findings->count) = (struct finding){ id, severity, what, fix };
}

void findings_free(struct findings *findings)
{
	free(findings->items);
}

struct text shell_word(const char *value)
{
	struct text word = text("'");

	if (!value[strspn(value,
			  "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./:=")])
		return text("%s", value);
	for (; *value; value++)
		word = *value == '\'' ? text("%s'\\''", word.s) : text("%s%c", word.s, *value);
	return text("%s'", word.s);
}
