/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Finding what a peer lacks. The datapath knows nothing of sync. The daemon passes over the tables,
 * and compares each entry with a note of what it last sent from that place. A snapshot is a pass
 * with no notes. A pass stops while the peer does not read, so nothing queues up.
 */
#ifndef PCHLB_SYNC_TABLES_SCAN_H
#define PCHLB_SYNC_TABLES_SCAN_H

#include "node.h"

struct scan {
	struct note *notes[SYNCED_TABLES];
	uint32_t era;
	int table;
	size_t next;
	bool is_snapshot;
};

/* An entry of this node. */
struct entry_place {
	int table;
	size_t number;
};

/* The next pass is a snapshot. */
void scan_reset(struct scan *scan, const struct local_node *node);
void scan_free(struct scan *scan);
/*
 * Goes on for a millisecond or so. Returns whether the pass is over; the next call begins another.
 */
bool scan_step(struct scan *scan, const struct local_node *node, struct record_sink *sink);
/* Notes that the peer has the entry as it is now, so that it is sent once a packet renews it. */
void scan_skip(struct scan *scan, const struct local_node *node, struct entry_place place);

#endif
