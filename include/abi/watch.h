/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Which packets of track and on-change must read the flow table. Part of the map layout.
 *
 * While its pool is settled, a service goes by the hash alone. Track logs those packets and records
 * their flows later, so after a change it knows its old flows. On-change does not. It keeps the
 * table from before the change, its base, for the idle time. A live flow that has no entry is where
 * the base puts it. When the idle time is over, every live flow that needs an entry has sent a
 * packet and got one, so the base lapses. Changes in a row leave further past tables, and the
 * oldest in force is the base.
 *
 * Only flows whose first slot is watched read the flow table. The command watches each slot that
 * differs between the tables, or that refuses some flows. A packet whose entry differs from the
 * hash keeps its slot watched. The first slot is found by hashing into the span, which covers every
 * table and every watched slot. Otherwise a table that shrinks would hide the flows that it moved.
 *
 * A flow that finds no room is held for an idle time: the past tables that are in force now stay so
 * for it, and for the few flows that share its hold. While one that has moved is held, all slots
 * of its service are watched. Track needs a base only for held flows. So it keeps one only if some
 * flow has lacked room, and for all others that base lapses in a moment.
 *
 * These times are not in the service's block, because packets raise them while a command may be
 * replacing that block. They are found by a hash of the service's address. Services may collide,
 * but watching or holding for too long only costs time, and never sends a packet the wrong way.
 */
#ifndef PCHLB_ABI_WATCH_H
#define PCHLB_ABI_WATCH_H

#include "flow.h"
#include "service.h"

#define PCHLB_WATCHED_SERVICE_BITS 13
#define PCHLB_WATCHED_SLOT_BITS 18

/* Ticks. A hold keeps what was in force when it began, and revives nothing that had lapsed. */
union pchlb_hold {
	struct {
		__u32 from, until;
	};
	__u64 both;
};

struct pchlb_service_watch {
	/* The last of its slots' times. With second-chance, a command awaits a drain until then. */
	__u32 until;
	/* With second-chance, a UDP flow that is first seen after this is taken for a new one. */
	__u32 old_flows_until;
	/* Of all its flows, where holds of single flows will not do. */
	union pchlb_hold hold;
};

struct pchlb_watches {
	struct pchlb_service_watch services[1 << PCHLB_WATCHED_SERVICE_BITS];
	__u32 slots[1 << PCHLB_WATCHED_SLOT_BITS]; /* the tick until which each is watched */
	/*
	 * For each length, the tick until which a learnt QUIC id may have it. Short headers tell
	 * none.
	 */
	__u32 id_lengths[PCHLB_ID_LENGTH_MASK + 1];
};

#define PCHLB_FLOW_HOLDS (1 << 17)

struct pchlb_holds {
	union pchlb_hold flows[PCHLB_FLOW_HOLDS]; /* by a flow's hash */
	/* Each lasts while a moved flow of the service is held, and keeps its past tables stored.
	 */
	union pchlb_hold services[1 << PCHLB_WATCHED_SERVICE_BITS];
	__u32 until; /* the last of the flows' times */
};

PCHLB_INLINE __u32 pchlb_watch_hash(__u32 flow_salt, __u16 port_max)
{
	return (flow_salt + port_max) * (__u32)(PCH_GOLDEN >> 32);
}

PCHLB_INLINE __u32 pchlb_service_watch_index(__u32 hash)
{
	return hash >> (32 - PCHLB_WATCHED_SERVICE_BITS);
}

PCHLB_INLINE __u32 pchlb_slot_watch_index(__u32 hash, __u32 slot)
{
	return ((hash >> (32 - PCHLB_WATCHED_SLOT_BITS)) + slot) % (1 << PCHLB_WATCHED_SLOT_BITS);
}

/* When a past table really lapses. */
PCHLB_INLINE __u32 pchlb_held_until(union pchlb_hold hold, __u32 until)
{
	return until > hold.from ? max(until, hold.until) : until;
}

/* Packets and commands may do this at once. */
PCHLB_INLINE void pchlb_raise(__u32 *time, __u32 until)
{
	__u32 old = READ_ONCE(*time);

	/* A command's time may be later than that of the packet which came between. */
	for (int tries = 0; tries < 3 && old < until; tries++)
		old = __sync_val_compare_and_swap(time, old, until);
}

/* A hold that is not under way begins at @from. */
PCHLB_INLINE void pchlb_extend(union pchlb_hold *hold, __u32 from, __u32 now, __u32 until)
{
	union pchlb_hold old = { .both = READ_ONCE(hold->both) };
	union pchlb_hold new = { .from = old.until > now ? old.from : from, .until = until };

	if (old.until < until)
		__sync_val_compare_and_swap(&hold->both, old.both, new.both);
}

#endif
