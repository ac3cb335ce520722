/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Showing what a command changes. It is built as JSON, and the text is made from that. */
#ifndef PCHLB_CLI_DIFFERENCE_H
#define PCHLB_CLI_DIFFERENCE_H

#include "command.h"
#include "model/placement/plan.h"
#include "output.h"

/* @hook is NULL for an interface that is detached. */
void difference_add_interface(const char *name, const char *hook, void *interfaces);

/* Either part may be NULL. */
void difference_report(const struct args *args, json_t *interfaces, const struct plan *plan);

#endif
