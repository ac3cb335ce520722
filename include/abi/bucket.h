/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Searching a bucket of a flow table, and claiming an entry there. The CPUs and user space share
 * the tables without locks, so all of them keep to these rules.
 *
 * A flow numbers the places of its bucket from its home line, so most lookups read one line. Free
 * places are taken in that order, and a tag is never cleared. So a search can stop at a line whose
 * last tag is 0.
 *
 * An entry may be given to another flow at any moment, and its tag and its lease cannot be written
 * at once. So a writer first exchanges the lease for one with no backend, then writes the tag, and
 * then publishes the lease. A reader that has found its tag reads the lease, and then the tag
 * again.
 */
#ifndef PCHLB_ABI_BUCKET_H
#define PCHLB_ABI_BUCKET_H

#include "flow.h"

#define PCHLB_NEVER_EVICTED (~0U)

/*
 * A new flow takes the cheapest entry of its bucket, and a free one costs 0.
 *
 * With on-change, losing an entry breaks its connection for certain. So of the entries in use, only
 * one that is closed and quiet gives way. Half of its connection may be open even after it has
 * expired, so it never counts as free.
 */
PCHLB_INLINE __u32 pchlb_eviction_cost(union pchlb_lease lease, enum pchlb_flow_table table,
				       __u32 now, __u32 hz)
{
	if (table == PCHLB_ON_CHANGE_TABLE && pchlb_is_closed(lease))
		return pchlb_has_gone_quiet(lease, now, hz) ? lease.expires : PCHLB_NEVER_EVICTED;
	if (lease.expires <= now)
		return 0;
	if (table == PCHLB_ON_CHANGE_TABLE || pchlb_state_of(lease.owner) == PCHLB_FLOW_ESTABLISHED)
		return PCHLB_NEVER_EVICTED;
	return lease.expires;
}

/* A flow's bucket: the number of its home in the kernel, a pointer in user space. */
#ifdef __bpf__
typedef __u32 pchlb_bucket;
PCHLB_INLINE struct pchlb_flow_line *pchlb_bucket_line(pchlb_bucket bucket, __u32 place);
PCHLB_INLINE struct pchlb_flow *pchlb_bucket_entry(pchlb_bucket bucket, __u32 place);
PCHLB_INLINE __u32 pchlb_bucket_cost(pchlb_bucket bucket, union pchlb_lease lease);
#else
typedef const struct pchlb_bucket_view {
	struct pchlb_flow *flows; /* the whole table, or NULL */
	enum pchlb_flow_table table;
	__u32 home, now, hz;
	/* User space can be more careful than a packet about what it evicts. */
	__u32 highest_cost;
	bool spares_routing; /* no entry that may still route */
} *pchlb_bucket;

PCHLB_INLINE struct pchlb_flow *pchlb_bucket_entry(pchlb_bucket bucket, __u32 place)
{
	return bucket->flows ? &bucket->flows[bucket->home ^ place] : NULL;
}

PCHLB_INLINE struct pchlb_flow_line *pchlb_bucket_line(pchlb_bucket bucket, __u32 place)
{
	return (struct pchlb_flow_line *)pchlb_bucket_entry(bucket, place);
}

PCHLB_INLINE __u32 pchlb_bucket_cost(pchlb_bucket bucket, union pchlb_lease lease)
{
	__u32 cost = pchlb_eviction_cost(lease, bucket->table, bucket->now, bucket->hz);

	if (cost > bucket->highest_cost ||
	    (bucket->spares_routing && pchlb_may_route(lease, bucket->now)))
		return PCHLB_NEVER_EVICTED;
	return cost;
}
#endif

/* Sets @line to each line that a search must read, and @first to the place where that starts. */
#define pchlb_for_each_line(line, first, bucket)                                        \
	for (__u32 first = 0;                                                           \
	     first < PCHLB_BUCKET_FLOWS && ((line) = pchlb_bucket_line(bucket, first)); \
	     first +=                                                                   \
	     (line)->flows[PCHLB_LINE_FLOWS - 1].tag ? PCHLB_LINE_FLOWS : PCHLB_BUCKET_FLOWS)

/* The lease, whichever flow has the entry by now. Clang 14 would copy the field byte by byte. */
PCHLB_INLINE union pchlb_lease pchlb_lease_of(const struct pchlb_flow *entry)
{
	return (union pchlb_lease){ .both = READ_ONCE(entry->lease.both) };
}

/* The lease of an entry that was seen with @tag. It has no backend if the flow has lost the entry.
 */
PCHLB_INLINE union pchlb_lease pchlb_own_lease(const struct pchlb_flow *entry, __u64 tag)
{
	union pchlb_lease lease = pchlb_lease_of(entry);

	return likely(READ_ONCE(entry->tag) == tag) ? lease : (union pchlb_lease){};
}

/* A copy whose tag and lease belong together. */
PCHLB_INLINE struct pchlb_flow pchlb_read_entry(const struct pchlb_flow *entry)
{
	__u64 tag = READ_ONCE(entry->tag);

	return (struct pchlb_flow){ tag, pchlb_own_lease(entry, tag) };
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

#define PCHLB_BUCKET_FULL (-1)
#define PCHLB_CLAIM_TRIES 3

/* The cost of evicting the entry at @place, and below it the place, which decides between equals.
 */
PCHLB_GLOBAL __u64 pchlb_rank_at(pchlb_bucket bucket, __u32 place)
{
	const struct pchlb_flow *entry = pchlb_bucket_entry(bucket, place);
	__u64 cost = entry ? pchlb_bucket_cost(bucket, pchlb_lease_of(entry)) : PCHLB_NEVER_EVICTED;

	return cost << 32 | place;
}

/* The first of the cheapest places, or PCHLB_BUCKET_FULL. */
PCHLB_GLOBAL int pchlb_victim(pchlb_bucket bucket)
{
	__u64 lowest = pchlb_rank_at(bucket, 0);

	for (__u32 place = 1; place < PCHLB_BUCKET_FLOWS && lowest >> 32; place++) {
		__u64 rank = pchlb_rank_at(bucket, place);

		lowest = min(lowest, rank);
	}
	return lowest >> 32 == PCHLB_NEVER_EVICTED ? PCHLB_BUCKET_FULL : (int)lowest;
}

/* Returns false if someone else has just taken the place. */
PCHLB_GLOBAL bool pchlb_take_place(pchlb_bucket bucket, __u32 place, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = pchlb_bucket_entry(bucket, place);
	union pchlb_lease old = entry ? pchlb_lease_of(entry) : (union pchlb_lease){};
	union pchlb_lease new = { .both = lease };

	return entry && pchlb_bucket_cost(bucket, old) != PCHLB_NEVER_EVICTED &&
	       pchlb_rewrite_entry(entry, old, pchlb_reservation(new), tag, new);
}

/*
 * For a @tag that has no entry. Returns the place of its new one, or PCHLB_BUCKET_FULL. It tries
 * again after a lost race, which must not pass for a full bucket: that postpones a change.
 */
PCHLB_INLINE int pchlb_claim(pchlb_bucket bucket, __u64 tag, union pchlb_lease lease)
{
	for (int tries = 0; tries < PCHLB_CLAIM_TRIES; tries++) {
		int place = pchlb_victim(bucket);

		if (place < 0 || pchlb_take_place(bucket, place, tag, lease.both))
			return place;
	}
	return PCHLB_BUCKET_FULL;
}

#endif
