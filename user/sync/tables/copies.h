/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Ending the copies whose flows have ended unheard.
 *
 * An entry is a copy from when sync writes it until a packet renews it. A copy ends when the
 * snapshots of all peers lack it. An entry that this node has seen packets of never ends so.
 *
 * But this node may have taken the flows over, with no packet since, and a peer may have lost them
 * by a reboot or by removing a backend for a while. So a snapshot offers its copies too. A node
 * takes those that it cannot have known. Only after that does what its own snapshots lack count.
 */
#ifndef PCHLB_SYNC_TABLES_COPIES_H
#define PCHLB_SYNC_TABLES_COPIES_H

#include "scan.h"

/* The entries that a peer has named since its last snapshot began. */
struct mentions {
	uint64_t *bitmaps[SYNCED_TABLES];
};

void mentions_add(struct mentions *mentions, const struct local_node *node,
		  struct entry_place place);
void mentions_clear(struct mentions *mentions);

/* Ends the copies that none of the @count peers has named. Returns how many. */
size_t copies_end_unnamed(struct local_node *node, const struct mentions *const *peers,
			  size_t count);

#endif
