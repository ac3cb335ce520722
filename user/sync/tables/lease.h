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
/* However much the peer grants, the lease gets no more than @life and its advance. */
union pchlb_lease lease_import(const struct local_node *node, const struct shared_lease *shared,
			       const struct backend *backend, uint32_t life);

/*
 * Whether the lease @theirs from a snapshot has seen a later packet than @ours. It may be a copy of
 * an earlier form of ours, so its advance does not count.
 */
bool lease_is_fresher(union pchlb_lease theirs, uint32_t their_life, union pchlb_lease ours,
		      uint32_t our_life);

#endif
