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

#include "nat_evict.h"

#define NAT_LINK_TRIES 16
/* What a key leads to while one CPU deletes it, so that no other gives it a new link. */
#define DYING_LINK (~0U)

/* Takes the key of link @own out of an index, unless another translation has it by now. */
PCHLB_GLOBAL int unlink_tuple(enum pchlb_nat_index which, __u32 own)
{
	void *index = array_at(&pchlb_nat_links, which);
	struct pchlb_nat *nat = index ? nat_at(own >> 1) : NULL;
	const struct pchlb_tuple *tuple;
	__u32 *link;

	if (!nat)
		return 0;
	keep_null_check(nat);
	tuple = tuple_of(nat, own & 1);
	link = bpf_map_lookup_elem(index, tuple);
	if (link && __sync_val_compare_and_swap(link, own, DYING_LINK) == own)
		bpf_map_delete_elem(index, tuple);
	return 0;
}

static __always_inline void nat_unlink(__u32 number)
{
	for (int which = 0; which < PCHLB_NAT_INDEXES; which++) {
		unlink_tuple(which, number << 1);
		unlink_tuple(which, number << 1 | 1);
	}
}

/* Returns the number of an entry, or -1. */
PCHLB_GLOBAL int nat_try_claim(__u32 attempt)
{
	/* In turn, for the cache; but flows that opened together may be in the way together. */
	__u32 number =
		(attempt % 2 ? bpf_get_prandom_u32() : __sync_fetch_and_add(&state.nat_next, 1)) %
		state.nat_size;

	if (!is_barred(number, PCHLB_BARRED_ENTRIES))
		consider(number, PCHLB_NAT_ENTRY, attempt % 2);
	return evict(attempt, PCHLB_NAT_ENTRY, pchlb_nat_claim(ticks(), state.hz).both);
}

/* The same. Until the entry is filled in, it has no backend and counts as live. */
PCHLB_GLOBAL int nat_claim(void)
{
	int number = -1;

	for (int attempt = 0; attempt < PCHLB_NAT_TRIES && number < 0; attempt++)
		number = nat_try_claim(attempt);
	if (number < 0)
		note_shortage(PCHLB_NAT_ENTRY, true);
	else
		nat_unlink(number);
	return number;
}

/* Ends @nat, if it is worth no more than @most. */
PCHLB_GLOBAL bool nat_end(struct pchlb_nat *nat, enum pchlb_worth most)
{
	union pchlb_lease old;

	if (!nat)
		return false;
	old.both = READ_ONCE(nat->lease.both);
	return pchlb_nat_worth(nat, old, ticks(), state.hz) <= most &&
	       __sync_val_compare_and_swap(&nat->lease.both, old.both, 0) == old.both;
}

/* Whether another CPU has just made @holder for the same flow as @nat. */
static __always_inline bool is_twin(struct pchlb_nat *holder, struct pchlb_nat *nat)
{
	union pchlb_lease lease = { .both = READ_ONCE(holder->lease.both) };

	return lease.expires > ticks() && pchlb_backend_of(lease) && !has_clashed(holder) &&
	       tuple_equal(tuple_of(holder, false), tuple_of(nat, false));
}

/* nat_link() for the present index. */
PCHLB_GLOBAL int link_tuple(__u32 number, bool reply, enum pchlb_worth most)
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
		if (!nat_end(holder, most))
			return -1;
	}
	return old != DYING_LINK && __sync_val_compare_and_swap(held, old, link) == old ?
		       (int)number :
		       -1;
}

PCHLB_GLOBAL int link_in_next_index(__u32 link)
{
	void *next = array_at(&pchlb_nat_links, PCHLB_NEXT_INDEX);
	struct pchlb_nat *nat = next ? nat_at(link >> 1) : NULL;

	if (!nat)
		return 0;
	keep_null_check(nat);
	return (int)bpf_map_update_elem(next, tuple_of(nat, link & 1), &link, BPF_ANY);
}

/*
 * Indexes one of a translation's tuples, and ends a translation that has it and is worth no more
 * than @most. Returns the translation that the flow must use, which is this one or its twin, or -1.
 */
static __always_inline int nat_link(__u32 number, bool reply, enum pchlb_worth most)
{
	int found = link_tuple(number, reply, most);

	if (found == (int)number)
		link_in_next_index(number << 1 | reply);
	return found;
}

#endif
