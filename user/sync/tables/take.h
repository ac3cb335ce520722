/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Putting a peer's entries into this node's tables, by the datapath's rules, since packets may be
 * using them. Of two entries for one flow, the one that has seen the later packet stays.
 */
#ifndef PCHLB_SYNC_TABLES_TAKE_H
#define PCHLB_SYNC_TABLES_TAKE_H

#include "scan.h"

struct taking {
	/* Copies of flows on the backends that were added before this tick have ended here. */
	uint32_t known_until;
	uint32_t delay; /* the ticks for which the record may have been on its way */

	bool is_found, is_written; /* the flow's entry at @place */
	struct entry_place place;
};

/* Whether a flow that has no entry here should get one. */
static inline bool is_wanted(const struct local_node *node, const struct taking *taking,
			     const struct shared_lease *shared, const struct backend *backend)
{
	return shared->origin != ORIGIN_COPY ||
	       node->balancer.backends[backend->handle.id].added >= taking->known_until;
}

enum fate take_flow(struct local_node *node, const struct flow_record *record,
		    struct taking *taking);
enum fate take_translation(struct local_node *node, const struct translation_record *record,
			   struct taking *taking);

/*
 * Watches the first slot of each on-change entry that differs from the hash. Packets do that on
 * the node that forwards them. On its peers it is due after each change, which may alter the span.
 */
void watch_entries(struct local_node *node);

#endif
