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
