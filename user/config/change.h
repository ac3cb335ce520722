/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What a change does to interfaces and services, as JSON. */
#ifndef PCHLB_CONFIG_CHANGE_H
#define PCHLB_CONFIG_CHANGE_H

#include "json.h"
#include "model/placement/plan.h"

/* @hook is NULL for an interface that is detached. */
void change_add_interface(const char *name, const char *hook, void *interfaces);

/* Either part may be NULL. */
json_t *change_json(json_t *interfaces, const struct plan *plan, bool dry_run);

#endif
