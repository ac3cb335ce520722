/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the commands that show a view of the balancer share. */
#ifndef PCHLB_CLI_SHOW_H
#define PCHLB_CLI_SHOW_H

#include "command.h"
#include "store/view.h"

enum view_extent {
	COUNTERS_ONLY,
	WITH_CONNECTIONS,
	WITH_NAT_LOAD, /* too */
};

/* Of the service that the command line names, or of all. */
int view_take(struct view *view, const struct args *args, enum view_extent extent);
int show(const struct args *args, enum view_extent extent, void (*print)(const struct view *view));

#endif
