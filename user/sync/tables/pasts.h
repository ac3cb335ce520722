/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Sharing the past tables of "flows on-change".
 *
 * A flow with no entry is where the base of the node that forwarded it puts it. Another node's own
 * history does not tell that: it has none after a reboot, and it may have made a change sooner or
 * later. So a node takes over a peer's history, times included, if it has just started, or if only
 * the peer has been forwarding. If the peer's present table is not its own, that becomes one more
 * past table, which is renewed for as long as the peer leads.
 *
 * Spans and watched slots are not sent. Each node derives them from the tables and the entries.
 */
#ifndef PCHLB_SYNC_TABLES_PASTS_H
#define PCHLB_SYNC_TABLES_PASTS_H

#include "node.h"
#include "sync/wire/history_records.h"

/* Puts a record for each service that may have a history. */
int pasts_send(struct local_node *node, bool with_runs, struct record_sink *sink);
/* Begins @draft if the history is to be taken over. Returns whether its runs must be asked for. */
bool pasts_consider(struct local_node *node, const struct history_record *theirs,
		    struct draft *draft);
/* Writes a draft that has all of its runs to the balancer. Returns 1 if that changed anything. */
int pasts_adopt(struct local_node *node, const struct draft *draft);

#endif
