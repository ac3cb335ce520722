/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Claiming an entry and its tuples for a new translation.
 *
 * Nothing sweeps the translations. One that has expired counts as absent, and whoever next wants
 * its entry or one of its tuples clears it away. Exchanging the lease claims an entry, and the
 * index gives each tuple to one claimant.
 */
#ifndef PCHLB_BPF_LOOKUP_NAT_CLAIM_H
#define PCHLB_BPF_LOOKUP_NAT_CLAIM_H

#include "nat.h"

#define NAT_TRIES 128 /* for an entry, and for a port */
#define NAT_LINK_TRIES 16
/* What a key leads to while one CPU deletes it, so that no other gives it a new link. */
#define DYING_LINK (~0U)

/* Takes a translation's keys out of the index, unless another has them by now. */
PCHLB_GLOBAL int nat_unlink(__u32 number)
{
	void *index = held_map(&pchlb_nat_links);
	struct pchlb_nat *nat = nat_at(number);

	for (int reply = false; index && nat && reply <= true; reply++) {
		__u32 *link = bpf_map_lookup_elem(index, &nat->tuples[reply]);
		__u32 own = number << 1 | reply;

		if (link && __sync_val_compare_and_swap(link, own, DYING_LINK) == own)
			bpf_map_delete_elem(index, &nat->tuples[reply]);
	}
	return 0;
}

/* The most that a search for an entry or a port may take. It asks for more as it goes on. */
static __always_inline enum nat_worth worth_taking(__u32 attempt)
{
	if (attempt < NAT_TRIES / 32)
		return NAT_EXPIRED;
	if (attempt < NAT_TRIES / 8)
		return NAT_ENDED;
	return attempt < NAT_TRIES * 3 / 4 ? NAT_UNCONFIRMED : NAT_HALF_CLOSED;
}

/* Gives @nat the lease @new, if it is worth no more than @most. */
static __always_inline bool nat_take(struct pchlb_nat *nat, enum nat_worth most, __u64 new)
{
	union pchlb_lease old = { .both = READ_ONCE(nat->lease.both) };

	return nat_worth(nat, old) <= most &&
	       __sync_val_compare_and_swap(&nat->lease.both, old.both, new) == old.both;
}

/*
 * Returns the number of an entry, or -1. Until it is filled in, it has no backend and counts as
 * live.
 */
PCHLB_GLOBAL int nat_try_claim(__u32 attempt)
{
	/* In turn, for the cache; but flows that opened together may be in the way together. */
	__u32 number =
		(attempt % 2 ? bpf_get_prandom_u32() : __sync_fetch_and_add(&state.nat_next, 1)) %
		state.nat_size;
	union pchlb_lease claim = { .owner = (__u32)PCHLB_FLOW_ESTABLISHED << PCHLB_STATE_SHIFT,
				    .expires = ticks() + seconds_to_ticks(PCHLB_RESET_SECONDS) };
	struct pchlb_nat *nat = nat_at(number);

	if (!nat || !nat_take(nat, worth_taking(attempt), claim.both))
		return -1;
	nat_unlink(number);
	return (int)number;
}

/* Whether another CPU has just made @holder for the same flow as @nat. */
static __always_inline bool is_twin(struct pchlb_nat *holder, struct pchlb_nat *nat)
{
	union pchlb_lease lease = { .both = READ_ONCE(holder->lease.both) };

	return lease.expires > ticks() && lease.owner & PCHLB_ID_MASK && !has_clashed(holder) &&
	       tuple_equal(tuple_of(holder, false), tuple_of(nat, false));
}

/*
 * Indexes one of a translation's tuples, and ends a translation that has it and is worth no more
 * than @most. Returns the translation that the flow must use, which is this one or its twin, or -1.
 */
PCHLB_GLOBAL int nat_link(__u32 number, bool reply, enum nat_worth most)
{
	struct pchlb_nat *nat = nat_at(number), *holder;
	__u32 link = number << 1 | (reply ? 1 : 0);
	const struct pchlb_tuple *tuple;
	void *index = held_map(&pchlb_nat_links);
	__u32 *held, old;

	if (!index || !nat)
		return -1;
	tuple = tuple_of(nat, reply);
	held = bpf_map_lookup_elem(index, tuple);
	if (!held && !bpf_map_update_elem(index, tuple, &link, BPF_NOEXIST))
		return (int)number;
	if (!held)
		held = bpf_map_lookup_elem(index, tuple);
	if (!held)
		return -1;
	old = READ_ONCE(*held);
	holder = nat_at(old >> 1);
	if (holder && holder != nat && tuple_equal(tuple_of(holder, old & 1), tuple)) {
		if ((old & 1) == (link & 1) && is_twin(holder, nat))
			return (int)(old >> 1);
		if (!nat_take(holder, most, 0))
			return -1;
	}
	return old != DYING_LINK && __sync_val_compare_and_swap(held, old, link) == old ?
		       (int)number :
		       -1;
}

#endif
