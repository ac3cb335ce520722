/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The frame of each command that changes one service: read it, edit a copy, write that back. */
#ifndef PCHLB_CLI_EDIT_H
#define PCHLB_CLI_EDIT_H

#include "command.h"
#include "store/core/balancer.h"

struct edit {
	struct balancer balancer;
	struct service_key key;
	struct service before, after;
	struct endpoint *named; /* the backends that the command line names */
	size_t named_count;
	bool existed;
	bool remove;
	bool renew_sources;
	bool always_report;
};

#define EDIT(name) struct edit name __cleanup(edit_free) = { .balancer.lock = -1 }

/* The first word of @args names the service, which must exist unless @adding. */
int edit_begin(struct edit *edit, const struct args *args, bool adding);
/* Checks the backends and lays out the slots. */
int edit_place(struct edit *edit);
int edit_commit(struct edit *edit, const struct args *args);
void edit_free(struct edit *edit);

#endif
