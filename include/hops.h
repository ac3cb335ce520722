/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows second-chance": finding the backends that may have held a flow before the pool changed.
 * They go into the packet as a list of hops, and each agent passes it on if the flow is not its
 * own.
 *
 * No past table is kept. Instead, each slot that has changed lately has a mark, which says who
 * owned the slot before, whether it ever refused flows, and how large the table was before the slot
 * was added. The rest follows from one property of the hash: if a key has slot s in a table of n
 * slots, it has slot s in every table of s + 1 to n slots.
 *
 * So the walk starts by hashing into the largest table that there has been. The slot that it finds
 * stands for all tables large enough to have that slot, and its present and former owners are
 * listed. If the slot was added lately, the walk hashes again into the largest table that lacked
 * it, and so on downwards, until it comes to a slot that has always been there.
 *
 * A slot may have refused the flow, now or in the past, and then the flow took its next probe (see
 * select.h). So the walk repeats all of this for the next probe, but only over the sizes of table
 * in which a refusal was possible.
 *
 * For example, a table grew from 4 slots to 6 and then to 8, and slot 1 is now down:
 *
 *	probe 0, 8 slots -> slot 7	list its owner; the largest table without it had 6 slots
 *	probe 0, 6 slots -> slot 4	list its owner; the largest table without it had 4 slots
 *	probe 0, 4 slots -> slot 1	list its former owner; it refuses flows, so go to probe 1
 *	probe 1, 4 slots -> slot 2	list its owner; it has no mark, so the walk ends
 *
 * The walk reads nothing but the table and the marks, so nodes with equal marks list equal hops.
 */
#ifndef PCHLB_HOPS_H
#define PCHLB_HOPS_H

#include "select.h"

#define PCHLB_MARK_WORDS 4
#define PCHLB_MARK_FORMERS 2

/* Flags on a former owner. User space numbers backends from 0, so "none" needs a flag too. */
#define PCHLB_FORMER_HELD (1U << 30)
#define PCHLB_FORMER_DOWN (1U << 31)

/* The words of a mark. */
enum {
	PCHLB_MARK_UNTIL, /* the time at which the mark lapses */
	/*
	 * Packed like a slot: the size of the largest table that lacked this slot, and the lowest
	 * percentage of flows that the slot has admitted.
	 */
	PCHLB_MARK_PAST,
	PCHLB_MARK_FORMER, /* a backend that took flows here, under the flags above */
};

/* The most slots that one walk visits. The verifier needs a bound. */
#define PCHLB_WALK_STEPS 64

struct pchlb_history {
	pchlb_words marks;
	__u32 span; /* slots that have a place in @marks; never fewer than the table has */
	__u32 now;
};

struct pchlb_walk {
	__u64 key;
	__u32 probe;
	/* The sizes of table that this probe has yet to cover. @size is 0 when the walk is over. */
	__u32 size, smallest;
	/*
	 * The sizes in which this probe may have refused the flow, and which the next must cover.
	 */
	__u32 next_smallest, next_largest;
	__u32 count; /* of @backends */
	__u32 max_hops;
	__u32 down; /* the first former owner that is down, with its flags; or 0 */
	__u32 backends[PCHLB_HOPS_V4 + 1]; /* the first is where the packet goes */
};

/* Lists a backend, unless it is listed already or the list is full. */
PCHLB_GLOBAL int pchlb_walk_add(struct pchlb_walk *walk, __u32 backend)
{
	if (!walk || walk->count > walk->max_hops)
		return 0;
	for (__u32 i = 0; i < ARRAY_SIZE(walk->backends) && i < walk->count; i++)
		if (walk->backends[i] == backend)
			return 0;
	/* The remainder changes nothing. It shows the verifier that the index is in bounds. */
	walk->backends[walk->count++ % ARRAY_SIZE(walk->backends)] = backend;
	return 0;
}

PCHLB_INLINE __u32 pchlb_mark(const struct pchlb_history *history, __u32 slot, __u32 word)
{
	return pchlb_word(history->marks, slot * PCHLB_MARK_WORDS + word);
}

PCHLB_INLINE void pchlb_walk_add_former(struct pchlb_walk *walk, __u32 former)
{
	if (former && !(former & PCHLB_FORMER_DOWN))
		pchlb_walk_add(walk, pchlb_slot_backend(former));
	else if (!walk->down)
		walk->down = former;
}

/* Not a loop, because clang 14 lays that out in a way which Linux 6.1 takes for endless. */
PCHLB_INLINE void pchlb_walk_add_formers(struct pchlb_walk *walk,
					 const struct pchlb_history *history, __u32 slot)
{
	_Static_assert(PCHLB_MARK_FORMERS == 2, "a line for each");
	pchlb_walk_add_former(walk, pchlb_mark(history, slot, PCHLB_MARK_FORMER));
	pchlb_walk_add_former(walk, pchlb_mark(history, slot, PCHLB_MARK_FORMER + 1));
}

/* Goes down to a table of @size slots. If this probe need not cover that, starts the next probe. */
PCHLB_INLINE void pchlb_walk_advance(struct pchlb_walk *walk, __u32 size)
{
	walk->size = size >= walk->smallest ? size : 0;
	if (!walk->size && ++walk->probe < PCHLB_PROBES) {
		walk->size = walk->next_largest;
		walk->smallest = walk->next_smallest;
		walk->next_largest = 0;
	}
}

/* Visits one slot that the flow may have met: one line of the example above. */
PCHLB_GLOBAL int pchlb_walk_step(struct pchlb_walk *walk, const struct pchlb_table *table,
				 const struct pchlb_history *history)
{
	__u32 slot, percentile, word;
	__u32 below = 0; /* the size of the next table to try; 0 if every table had this slot */
	bool refused = false;

	if (!walk || !table || !history)
		return 0;
	slot = pchlb_probe(walk->key, walk->probe, walk->size);
	percentile = pchlb_percentile(walk->key);
	if (slot < table->slots) {
		word = pchlb_word(table->words, slot);
		if (percentile < pchlb_slot_admit(word))
			pchlb_walk_add(walk, pchlb_slot_backend(word));
		else
			refused = true;
	} else {
		/*
		 * The table has shrunk. With no mark to say more, try one that just lacks the slot.
		 */
		below = slot;
	}
	if (pchlb_mark(history, slot, PCHLB_MARK_UNTIL) > history->now) {
		pchlb_walk_add_formers(walk, history, slot);
		word = pchlb_mark(history, slot, PCHLB_MARK_PAST);
		refused |= percentile >= pchlb_slot_admit(word);
		/* The present table is one of those that lack the slot, if it has shrunk. */
		below = max(pchlb_slot_backend(word), below ? table->slots : 0);
	}
	if (refused) {
		/*
		 * Sizes only fall, so the first refusal has the largest and the last the smallest.
		 */
		if (!walk->next_largest)
			walk->next_largest = walk->size;
		walk->next_smallest = max(slot + 1, walk->smallest);
	}
	pchlb_walk_advance(walk, below);
	return 0;
}

/*
 * Adds the former owners to @walk, which has its key, its limit of hops, and the chosen backend if
 * there is one. A backend that is down may be alive, but if it is not, all hops after it are
 * lost; so only one is listed, last, and only with @trust_down.
 */
PCHLB_INLINE void pchlb_walk(struct pchlb_walk *walk, const struct pchlb_table *table,
			     const struct pchlb_history *history, bool trust_down)
{
	walk->probe = walk->smallest = walk->next_largest = walk->down = 0;
	walk->size = history->span;
	for (int step = 0; step < PCHLB_WALK_STEPS && walk->size && walk->count <= walk->max_hops;
	     step++)
		pchlb_walk_step(walk, table, history);
	if (walk->down && walk->count && trust_down) {
		walk->count = min(walk->count, walk->max_hops);
		pchlb_walk_add(walk, pchlb_slot_backend(walk->down));
	}
}

#endif
