/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Printing the named counters, of the balancer or of the agent. */
#ifndef PCHLB_CLI_REASONS_H
#define PCHLB_CLI_REASONS_H

#include "output.h"
#include "store/counters/counters.h"

/* Adds "drops" and "events", with every name. */
void reasons_add_json(json_t *object, const struct pchlb_stats *stats);
/* Prints those that are not 0. */
void reasons_print(const struct pchlb_stats *stats);

#endif
