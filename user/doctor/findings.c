// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/memory.h"
#include "findings.h"

#define MAX_OF_A_KIND 10

static void add(struct findings *findings, const struct finding *new, bool may_share_fix)
{
	size_t alike = 0;

	for_each(old, findings->items, findings->count)
		if (!strcmp(old->id, new->id) &&
		    (++alike == MAX_OF_A_KIND ||
		     !(may_share_fix ? strcmp(old->what.s, new->what.s) :
				       strcmp(old->fix.s, new->fix.s))))
			return;
	*append(findings->items, findings->count) = *new;
}

void report(struct findings *findings, const char *id, enum severity severity, struct text what,
	    struct text fix)
{
	add(findings, &(struct finding){ id, severity, what, fix }, false);
}

void report_each(struct findings *findings, const char *id, enum severity severity,
		 struct text what, struct text fix)
{
	add(findings, &(struct finding){ id, severity, what, fix }, true);
}

void findings_free(struct findings *findings)
{
	free(findings->items);
}
