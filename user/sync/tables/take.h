/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Putting a peer's entries into this node's tables, by the datapath's rules, since packets may be
 * using them. News replaces what is here. An entry of a snapshot does so only if it is fresher.
 *
 * Each function sets place->number if it has written an entry.
 */
#ifndef PCHLB_SYNC_TABLES_TAKE_H
#define PCHLB_SYNC_TABLES_TAKE_H

#include "scan.h"

enum fate take_flow(struct local_node *node, const struct flow_record *record,
		    struct entry_place *place);
enum fate take_translation(struct local_node *node, const struct translation_record *record,
			   struct entry_place *place);

/*
 * Watches the first slot of each on-change entry that differs from the hash. Packets do that on
 * the node that forwards them. On its peers it is due after each change, which may alter the span.
 */
void watch_entries(struct local_node *node);

#endif
