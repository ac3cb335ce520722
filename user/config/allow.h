/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service's "allow" in files and in JSON. */
#ifndef PCHLB_CONFIG_ALLOW_H
#define PCHLB_CONFIG_ALLOW_H

#include "fields.h"
#include "json.h"

int read_allow(const struct source *source, const struct node *node, struct service *service);
/* The prefixes of @allow that @except, which may be NULL, does not list. */
json_t *allow_json(const struct allow *allow, const struct allow *except);

#endif
