/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Searching a flow's buckets in a flow table, and claiming an entry there. The CPUs and user space
 * share the tables without locks, so all of them keep to these rules.
 *
 * A flow hashes to three buckets, and numbers their places from its home line in each. The first
 * two lines are near. A flow takes a free place there if it can, so most lookups read one line.
 * Otherwise it takes the emptiest bucket, so that hardly any flow lacks room until the table is 80%
 * full. Free places are taken in order, and a tag is never cleared. So a line whose last tag is 0
 * ends the search of its bucket, and if it is near, the whole search.
 *
 * An entry may be given to another flow at any moment, and its tag and its lease cannot be written
 * at once. So a writer first exchanges the lease for one with no backend, then writes the tag, and
 * then publishes the lease. A reader that has found its tag reads the lease, and then the tag
 * again.
 */
#ifndef PCHLB_ABI_BUCKET_H
#define PCHLB_ABI_BUCKET_H

#include "flow.h"

#define PCHLB_NEAR_PLACES (2 * PCHLB_LINE_FLOWS)
#define PCHLB_PLACES (3 * PCHLB_BUCKET_FLOWS)

/* The number of the entry at @place, in a table with room for so many @flows. */
PCHLB_INLINE __u32 pchlb_entry_number(__u32 hash, __u32 place, __u32 flows)
{
	__u32 odd = place / PCHLB_BUCKET_FLOWS * ((__u32)(PCH_GOLDEN >> 32) - 1) + 1;

	return pchlb_flow_home(hash * odd, flows) ^ place % PCHLB_BUCKET_FLOWS;
}

#define PCHLB_NEVER_EVICTED (~0U)

/*
 * A free entry costs 0. Losing a pinned entry breaks its connection for certain, so it gives way
 * only if it is closed and quiet. Half of its connection may be open even after it has expired.
 */
PCHLB_INLINE __u32 pchlb_eviction_cost(union pchlb_lease lease, __u32 now, __u32 hz)
{
	if (lease.owner & PCHLB_PINNED && pchlb_is_closed(lease))
		return pchlb_has_gone_quiet(lease, now, hz) ? lease.expires : PCHLB_NEVER_EVICTED;
	if (lease.expires <= now)
		return 0;
	if (lease.owner & PCHLB_PINNED || pchlb_state_of(lease.owner) == PCHLB_FLOW_ESTABLISHED)
		return PCHLB_NEVER_EVICTED;
	return lease.expires;
}

/* A flow's buckets: its hash under its table in the kernel, a pointer in user space. */
#ifdef __bpf__
typedef __u64 pchlb_buckets;
PCHLB_INLINE struct pchlb_flow_line *pchlb_line_at(pchlb_buckets buckets, __u32 place);
PCHLB_INLINE struct pchlb_flow *pchlb_entry_at(pchlb_buckets buckets, __u32 place);
PCHLB_INLINE __u32 pchlb_cost_in(pchlb_buckets buckets, union pchlb_lease lease);
#else
typedef const struct pchlb_buckets_view {
	struct pchlb_flow *flows; /* the whole table, or NULL */
	__u32 count, hash, now, hz;
	/* User space can be more careful than a packet about what it evicts. */
	__u32 highest_cost;
	bool spares_routing; /* no entry that may still route */
	bool first_only; /* of the buckets */
} *pchlb_buckets;

PCHLB_INLINE struct pchlb_flow *pchlb_entry_at(pchlb_buckets buckets, __u32 place)
{
	if (!buckets->flows || (buckets->first_only && place >= PCHLB_BUCKET_FLOWS))
		return NULL;
	return &buckets->flows[pchlb_entry_number(buckets->hash, place, buckets->count)];
}

PCHLB_INLINE struct pchlb_flow_line *pchlb_line_at(pchlb_buckets buckets, __u32 place)
{
	return (struct pchlb_flow_line *)pchlb_entry_at(buckets, place);
}

PCHLB_INLINE __u32 pchlb_cost_in(pchlb_buckets buckets, union pchlb_lease lease)
{
	__u32 cost = pchlb_eviction_cost(lease, buckets->now, buckets->hz);

	if (cost > buckets->highest_cost ||
	    (buckets->spares_routing && pchlb_may_route(lease, buckets->now)))
		return PCHLB_NEVER_EVICTED;
	return cost;
}
#endif

/* Where a search goes on after @line, which starts at place @first. */
PCHLB_INLINE __u32 pchlb_next_line(const struct pchlb_flow_line *line, __u32 first)
{
	if (line->flows[PCHLB_LINE_FLOWS - 1].tag)
		return first + PCHLB_LINE_FLOWS;
	return first < PCHLB_NEAR_PLACES ? PCHLB_PLACES : (first | (PCHLB_BUCKET_FLOWS - 1)) + 1;
}

/* Sets @line to each line that a search must read, and @first to the place where that starts. */
#define pchlb_for_each_line(line, first, buckets)                                               \
	for (__u32 first = 0; first < PCHLB_PLACES && ((line) = pchlb_line_at(buckets, first)); \
	     first = pchlb_next_line(line, first))

/* The lease, whichever flow has the entry by now. Clang 14 would copy the field byte by byte. */
PCHLB_INLINE union pchlb_lease pchlb_lease_of(const struct pchlb_flow *entry)
{
	return (union pchlb_lease){ .both = READ_ONCE(entry->lease.both) };
}

/* The lease of an entry that was seen with @tag. It has no backend if the flow has lost the entry.
 */
PCHLB_INLINE union pchlb_lease pchlb_own_lease(const struct pchlb_flow *entry, __u64 tag)
{
	__u64 before = READ_ONCE(entry->tag);
	union pchlb_lease lease = pchlb_lease_of(read_after(entry, before));
	__u64 after = READ_ONCE(read_after(entry, lease.both)->tag);

	return likely(before == tag) && likely(after == tag) ? lease : (union pchlb_lease){};
}

/* A copy whose tag and lease belong together. */
PCHLB_INLINE struct pchlb_flow pchlb_read_entry(const struct pchlb_flow *entry)
{
	__u64 tag = READ_ONCE(entry->tag);

	return (struct pchlb_flow){ tag, pchlb_own_lease(entry, tag) };
}

/* The same for an entry of the small table of handshakes. */
PCHLB_INLINE struct pchlb_flow pchlb_read_syn(const struct pchlb_flow *entry)
{
	union pchlb_lease lease = pchlb_lease_of(entry);

	return (struct pchlb_flow){ pchlb_seal(READ_ONCE(entry->tag), lease), lease };
}

/* For an entry that will get the lease @new. It routes nothing, and is not evicted for hours. */
PCHLB_INLINE union pchlb_lease pchlb_reservation(union pchlb_lease new)
{
	return pchlb_make_lease(0, PCHLB_FLOW_ESTABLISHED, new.expires + (1 << 18));
}

PCHLB_INLINE bool pchlb_is_reserved(union pchlb_lease lease)
{
	return lease.owner == pchlb_reservation(lease).owner;
}

/* Returns false if the lease is no longer @old, since someone else has changed it. */
PCHLB_INLINE bool pchlb_exchange_lease(struct pchlb_flow *entry, union pchlb_lease old,
				       union pchlb_lease new)
{
	return __sync_val_compare_and_swap(&entry->lease.both, old.both, new.both) == old.both;
}

/* The same, and it writes the tag too. Meanwhile the entry has the lease @interim. */
PCHLB_INLINE bool pchlb_rewrite_entry(struct pchlb_flow *entry, union pchlb_lease old,
				      union pchlb_lease interim, __u64 tag, union pchlb_lease new)
{
	if (!pchlb_exchange_lease(entry, old, interim))
		return false;
	WRITE_ONCE(entry->tag, tag);
	pchlb_exchange_lease(entry, interim, new);
	return true;
}

/* For a flow's own entry. Unless its backend changes, the flow can be found all the while. */
PCHLB_INLINE bool pchlb_replace_lease(struct pchlb_flow *entry, __u64 tag, union pchlb_lease old,
				      union pchlb_lease new)
{
	if (pchlb_backend_of(old) == pchlb_backend_of(new))
		return pchlb_exchange_lease(entry, old, new);
	return READ_ONCE(entry->tag) == tag && !pchlb_is_reserved(old) &&
	       pchlb_rewrite_entry(entry, old, pchlb_reservation(new), tag, new);
}

PCHLB_INLINE void pchlb_forget_entry(struct pchlb_flow *entry)
{
	union pchlb_lease old = pchlb_lease_of(entry);

	if (!pchlb_is_reserved(old))
		pchlb_exchange_lease(entry, old, (union pchlb_lease){});
}

#define PCHLB_NO_PLACE (-1)
#define PCHLB_CLAIM_TRIES 3

/* What some lines offer a new flow. The lower of two numbers has the cheaper place, or the earlier.
 */
union pchlb_room {
	struct {
		__u8 unproven; /* entries that are pinned, though a flood could have made them */
		__u8 evictable; /* those that are free too */
		__u8 free;
		__u8 place; /* the cheapest */
		__u32 cost;
	};
	__u64 both;
};

#define PCHLB_ROOM_COUNTS 0xffffff
#define PCHLB_NO_ROOM_YET ((__u64)PCHLB_NEVER_EVICTED << 32)

PCHLB_INLINE __u64 pchlb_add_room(__u64 a, __u64 b)
{
	return (min(a, b) & ~(__u64)PCHLB_ROOM_COUNTS) | ((a + b) & PCHLB_ROOM_COUNTS);
}

/* Adds the line that starts at place @first to @room, which is a union pchlb_room. */
PCHLB_GLOBAL __u64 pchlb_add_line(__u64 room, pchlb_buckets buckets, __u32 first)
{
	const struct pchlb_flow_line *line = pchlb_line_at(buckets, first);

	for (__u32 i = 0; line && i < PCHLB_LINE_FLOWS; i++) {
		union pchlb_lease lease = pchlb_lease_of(&line->flows[i]);
		__u64 cost = pchlb_cost_in(buckets, lease), counts = cost ? 0x100 : 0x10100;

		if (cost == PCHLB_NEVER_EVICTED)
			counts = pchlb_state_of(lease.owner) != PCHLB_FLOW_ESTABLISHED;
		room = pchlb_add_room(room, cost << 32 | (first + i) << 24 | counts);
	}
	return room;
}

/* The room in one of the three buckets. */
PCHLB_INLINE __u64 pchlb_room_in(pchlb_buckets buckets, __u32 which)
{
	__u64 room = PCHLB_NO_ROOM_YET;

	for (__u32 first = 0; first < PCHLB_BUCKET_FLOWS; first += PCHLB_LINE_FLOWS)
		room = pchlb_add_line(room, buckets, which * PCHLB_BUCKET_FLOWS + first);
	return room;
}

/* The last step of pchlb_victim(), with the room in the near lines and in each bucket. */
PCHLB_GLOBAL int pchlb_best_place(__u64 near_room, __u64 first, __u64 second, __u64 third,
				  __u32 share)
{
	union pchlb_room near = { .both = near_room }, best = { .both = first };
	union pchlb_room all = { .both = pchlb_add_room(first, pchlb_add_room(second, third)) };

	if (!all.evictable || (share && all.unproven > all.evictable * share))
		return PCHLB_NO_PLACE;
	if (near.free || (!all.free && near.evictable))
		return near.place;
	if ((union pchlb_room){ .both = second }.free > best.free)
		best.both = second;
	if ((union pchlb_room){ .both = third }.free > best.free)
		best.both = third;
	return all.free ? best.place : all.place;
}

/* Whether the cheapest entry of @room is closed, and not pinned. A busy table is full of those. */
PCHLB_GLOBAL bool pchlb_is_over(pchlb_buckets buckets, __u64 room)
{
	const struct pchlb_flow *entry =
		pchlb_entry_at(buckets, (union pchlb_room){ .both = room }.place);
	union pchlb_lease lease = entry ? pchlb_lease_of(entry) : (union pchlb_lease){};

	return pchlb_is_closed(lease) && !(lease.owner & PCHLB_PINNED) &&
	       pchlb_cost_in(buckets, lease) != PCHLB_NEVER_EVICTED;
}

/*
 * The place for a new flow, or PCHLB_NO_PLACE. Unless @share is 0, there may be only so many
 * unproven entries for each evictable one. So a flood of pinned entries leaves room for others.
 */
PCHLB_GLOBAL int pchlb_victim(pchlb_buckets buckets, __u32 share)
{
	union pchlb_room near = { .both = pchlb_add_line(PCHLB_NO_ROOM_YET, buckets, 0) };
	union pchlb_room first;

	if (near.free && !share)
		return near.place;
	near.both = pchlb_add_line(near.both, buckets, PCHLB_LINE_FLOWS);
	if (near.free && !share)
		return near.place;
	first.both = pchlb_add_line(near.both, buckets, PCHLB_NEAR_PLACES);
	first.both = pchlb_add_line(first.both, buckets, PCHLB_NEAR_PLACES + PCHLB_LINE_FLOWS);
	if (!first.free && !share && pchlb_is_over(buckets, near.both))
		return near.place;
	return pchlb_best_place(near.both, first.both, pchlb_room_in(buckets, 1),
				pchlb_room_in(buckets, 2), share);
}

/* Returns false if someone else has just taken the place. */
PCHLB_GLOBAL bool pchlb_take_place(pchlb_buckets buckets, __u32 place, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = pchlb_entry_at(buckets, place);
	union pchlb_lease old = entry ? pchlb_lease_of(entry) : (union pchlb_lease){};
	union pchlb_lease new = { .both = lease };

	return entry && pchlb_cost_in(buckets, old) != PCHLB_NEVER_EVICTED &&
	       pchlb_rewrite_entry(entry, old, pchlb_reservation(new), tag, new);
}

/*
 * For a @tag that has no entry. Returns the place of its new one, or PCHLB_NO_PLACE. It tries
 * again after a lost race, which must not pass for a lack of room: that postpones a change.
 */
PCHLB_INLINE int pchlb_claim(pchlb_buckets buckets, __u64 tag, union pchlb_lease lease, __u32 share)
{
	for (int tries = 0; tries < PCHLB_CLAIM_TRIES; tries++) {
		int place = pchlb_victim(buckets, share);

		if (place < 0 || pchlb_take_place(buckets, place, tag, lease.both))
			return place;
	}
	return PCHLB_NO_PLACE;
}

#endif
