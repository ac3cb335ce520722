/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Each backend's number of connections, for the services whose new flows go by it. Part of the map
 * layout.
 *
 * Flows also end in silence, and no process may be there to notice. So a backend has a few
 * batches, each of the connections that would expire at about the same time, and a batch that has
 * expired no longer counts. A connection moves on to a later batch as it sends.
 *
 * Beside each entry of the flow table and each translation is a stub, which names the batch that
 * counts it. Whoever changes a stub takes it out of its old batch. So it does not matter who has
 * changed the entry, or how many CPUs notice.
 *
 * Handshakes have batches of their own, by the time of their SYN. They count for about a second, or
 * a burst of them would all go to one backend.
 */
#ifndef PCHLB_ABI_TALLY_H
#define PCHLB_ABI_TALLY_H

#include "flow.h"

#define PCHLB_OPEN_BATCHES 10
#define PCHLB_OPENING_BATCHES 4
#define PCHLB_BATCHES (PCHLB_OPEN_BATCHES + PCHLB_OPENING_BATCHES)
/* One batch is partly over, and one has only begun. */
#define PCHLB_BATCHES_AN_IDLE_TIME (PCHLB_OPEN_BATCHES - 2)

#define PCHLB_MAX_ADDRESSES 64 /* of one service */
#define PCHLB_MAX_TALLY_WEIGHT 4096

/* The count has the low bits, so that one atomic addition changes it. */
PCHLB_INLINE __u64 pchlb_batch(__u32 until, __u32 count)
{
	return (__u64)until << 32 | count;
}

enum pchlb_rank {
	PCHLB_TAKES_NONE,
	PCHLB_TAKES_FIRST,
	PCHLB_TAKES_OVERFLOW, /* a backup, when the others are full */
};

struct pchlb_tally {
	__u64 batches[PCHLB_BATCHES];
	/* The id of the same backend at the service's next address, in a ring; or 0. */
	__u32 next;
	__u32 width; /* ticks in a batch of open connections; 0 if they are not counted */
	__u32 limit; /* or 0 */
	__u16 weight; /* less what it sheds, and at least 1 */
	__u8 rank;
	__u8 is_strict; /* not even "when-empty any" passes the limit */
};

_Static_assert(sizeof(struct pchlb_tally) == 128, "a tally is two cache lines");

enum pchlb_stub_table {
	PCHLB_STUBS_OF_FLOWS,
	PCHLB_STUBS_OF_TRANSLATIONS,
	PCHLB_STUB_TABLES,
};

/* All zeros for an entry that is not counted. */
union pchlb_stub {
	struct {
		__u32 backend : PCHLB_ID_BITS;
		__u32 batch : 32 - PCHLB_ID_BITS;
		__u32 until;
	};
	__u64 both;
};

enum pchlb_standing {
	PCHLB_UNCOUNTED,
	PCHLB_OPENING,
	PCHLB_OPEN,
};

/* @is_nat_tcp says that the entry is the translation of a TCP connection. */
PCHLB_INLINE enum pchlb_standing pchlb_standing_of(union pchlb_lease lease, bool is_nat_tcp,
						   __u32 now)
{
	if (lease.expires <= now || !pchlb_backend_of(lease) || pchlb_is_closed(lease) ||
	    lease.owner & PCHLB_COPY)
		return PCHLB_UNCOUNTED;
	if (is_nat_tcp ? pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW : pchlb_is_handshake(lease))
		return PCHLB_OPENING;
	return PCHLB_OPEN;
}

/* About half a second. */
PCHLB_INLINE __u32 pchlb_opening_width(__u32 hz)
{
	return pchlb_ticks_in(1, hz) / 2 + 1;
}

/* The stub of backend @id in the batch that has @tick, among @count batches from @first on. */
PCHLB_INLINE union pchlb_stub pchlb_stub_at(__u32 id, __u32 tick, __u32 width, __u32 first,
					    __u32 count)
{
	return (union pchlb_stub){ .backend = id,
				   .batch = first + tick / width % count,
				   .until = (tick / width + 1) * width };
}

/* A lease from before the idle time was lowered may outlast the batches. */
PCHLB_INLINE union pchlb_stub pchlb_open_stub(union pchlb_lease lease, __u32 width, __u32 now)
{
	return pchlb_stub_at(pchlb_backend_of(lease),
			     min(lease.expires, now + PCHLB_BATCHES_AN_IDLE_TIME * width), width, 0,
			     PCHLB_OPEN_BATCHES);
}

PCHLB_INLINE union pchlb_stub pchlb_opening_stub(__u32 id, __u32 now, __u32 hz)
{
	return pchlb_stub_at(id, now, pchlb_opening_width(hz), PCHLB_OPEN_BATCHES,
			     PCHLB_OPENING_BATCHES);
}

/* Comes before the stub is stored, so that nobody can take it out first. */
PCHLB_INLINE void pchlb_join_batch(__u64 *batch, __u32 until)
{
	__u64 old = READ_ONCE(*batch);

	if (old >> 32 != until)
		__sync_val_compare_and_swap(batch, old, pchlb_batch(until, 0));
	__sync_fetch_and_add(batch, 1);
}

PCHLB_INLINE void pchlb_leave_batch(__u64 *batch, __u32 until)
{
	__u64 old = READ_ONCE(*batch);

	if (old >> 32 == until && (__u32)old)
		__sync_fetch_and_add(batch, -1ULL);
}

#endif
