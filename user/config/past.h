/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The past tables of "flows on-change" in resolved files. */
#ifndef PCHLB_CONFIG_PAST_H
#define PCHLB_CONFIG_PAST_H

#include <jansson.h>

#include "fields.h"

json_t *pasts_json(const struct service *service);
/* The service must have its backends, in order. */
int read_pasts(const struct source *source, const struct node *node, struct service *service);

#endif
