/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The key "sync" of a configuration file. */
#ifndef PCHLB_CONFIG_SYNC_H
#define PCHLB_CONFIG_SYNC_H

#include <jansson.h>

#include "fields.h"

int read_sync(const struct source *source, const struct node *node, struct pchlb_sync *sync);
json_t *sync_json(const struct pchlb_sync *sync);

#endif
