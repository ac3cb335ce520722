// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "pending.h"

/* The wait lets one write carry the changes of many backends. */
#define GATHER_MS 20

static struct event *timer;
static bool raised;

void pending_start(struct event *writer)
{
	timer = writer;
}

void pending_raise(void)
{
	if (!raised)
		after_ms(timer, GATHER_MS);
	raised = true;
}

void pending_clear(void)
{
	raised = false;
}

bool pending_is_raised(void)
{
	return raised;
}
