/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Map layout 2, of release 0.2, as far as it differs from today's. These definitions never change.
 *
 * A flow has only the first of its buckets, and no lease has flags. On-change has a flow table of
 * its own, in which every entry is as if pinned, and a new one is a handshake. There are no logs,
 * and no holds of single flows. A translation is followed by 32 unused bytes.
 */
#ifndef PCHLB_STORE_FLOWS_LAYOUT2_H
#define PCHLB_STORE_FLOWS_LAYOUT2_H

#include "abi/bucket.h"

#define PCHLB2_LAYOUT 2

/* An entry of the small table of handshakes has the halves of its tag exchanged, and no seal. */
static inline struct pchlb_flow layout2_syn(struct pchlb_flow syn)
{
	return (struct pchlb_flow){ syn.tag << 32 | syn.tag >> 32, syn.lease };
}

/* Any open connection may have a handshake on its ports. */
static inline struct pchlb_flow layout2_entry(struct pchlb_flow entry, enum pchlb_flow_table table)
{
	bool is_new = pchlb_state_of(entry.lease.owner) == PCHLB_FLOW_NEW;

	if (table == PCHLB_MOVED_TABLE)
		entry.lease.owner |= PCHLB_PINNED | PCHLB_SAW_SYN;
	else if (table == PCHLB_FLOW_TABLE && !is_new)
		entry.lease.owner |= PCHLB_SAW_SYN;
	return entry;
}

#endif
