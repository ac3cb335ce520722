/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Leases on their way to a peer and back.
 *
 * A busy flow renews its lease at every tick, which is too often to send. So the peer is granted an
 * eighth more than the lease has, and hears again when the flow has used that advance up. A copy
 * thus never expires before its original.
 */
#ifndef PCHLB_SYNC_TABLES_LEASE_H
#define PCHLB_SYNC_TABLES_LEASE_H

#include "node.h"

/* The ticks that a packet gives an entry of @table in @state. @seen is a translation's, or NULL. */
uint32_t lease_life(const struct local_node *node, const struct service *service, int table,
		    enum pchlb_flow_state state, const uint8_t *seen);
/* In ticks. */
uint32_t lease_advance(uint32_t life, enum pchlb_flow_state state);

/* Fills in all of @shared but its VIP. */
void lease_export(const struct local_node *node, const struct node_owner *owner,
		  union pchlb_lease lease, bool is_news, struct shared_lease *shared);
/* The result is a copy. However much the peer grants, it gets no more than @life and its advance.
 */
union pchlb_lease lease_import(const struct local_node *node, const struct shared_lease *shared,
			       const struct backend *backend, uint32_t life);

/* A lease, and the ticks that its last packet gave it. */
struct grant {
	union pchlb_lease lease;
	uint32_t life;
};

/* Whether @theirs, which was made of @shared at most @delay ticks ago, replaces @ours. */
bool lease_outranks(const struct shared_lease *shared, uint32_t delay, struct grant theirs,
		    struct grant ours);

#endif
