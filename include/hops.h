/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows second-chance": the backends that may have held a flow before. No past table is kept.
 * Each slot that changed lately has a mark, and the hash itself says where a flow was before its
 * slot was added, or while that was unavailable. Nodes with equal marks list equal hops.
 */
#ifndef PCHLB_HOPS_H
#define PCHLB_HOPS_H

#include "select.h"

#define PCHLB_MARK_WORDS 4
#define PCHLB_MARK_FORMERS 2
#define PCHLB_FORMER_HELD (1U << 30) /* tells user space's backend 0 from none */
#define PCHLB_FORMER_DOWN (1U << 31)

/* The words of a mark. */
enum {
	PCHLB_MARK_UNTIL,
	/* Like a slot: the largest table that lacked this slot, and the least that it admitted. */
	PCHLB_MARK_PAST,
	PCHLB_MARK_FORMER, /* a backend that took flows here, under the flags above */
};

#define PCHLB_WALK_STEPS 64

struct pchlb_history {
	pchlb_words marks;
	__u32 span; /* slots that have a place in @marks; never fewer than the table has */
	__u32 now;
};

struct pchlb_walk {
	__u64 key;
	__u32 probe;
	__u32 size; /* of the table to hash into next; 0 at the end */
	__u32 smallest; /* of the past tables in which the flow can have come to this probe */
	__u32 next_smallest, next_largest; /* of those in which it may have been turned away here */
	__u32 count, most;
	__u32 down; /* the first former owner that is down, with its flags; or 0 */
	__u32 backends[PCHLB_HOPS_V4 + 1]; /* the first is where the packet goes */
};

PCHLB_GLOBAL int pchlb_walk_add(struct pchlb_walk *walk, __u32 backend)
{
	if (!walk || walk->count > walk->most)
		return 0;
	for (__u32 i = 0; i < ARRAY_SIZE(walk->backends) && i < walk->count; i++)
		if (walk->backends[i] == backend)
			return 0;
	walk->backends[walk->count++ % ARRAY_SIZE(walk->backends)] = backend;
	return 0;
}

PCHLB_INLINE __u32 pchlb_mark(const struct pchlb_history *history, __u32 slot, __u32 word)
{
	return pchlb_word(history->marks, slot * PCHLB_MARK_WORDS + word);
}

/* Visits one slot that the flow may have met. */
PCHLB_GLOBAL int pchlb_walk_step(struct pchlb_walk *walk, const struct pchlb_table *table,
				 const struct pchlb_history *history)
{
	__u32 slot, percentile, word, below;
	bool rejected = false;

	if (!walk || !table || !history)
		return 0;
	slot = pchlb_probe(walk->key, walk->probe, walk->size);
	percentile = pchlb_percentile(walk->key);
	below = slot < table->slots ? 0 : slot;
	if (slot < table->slots) {
		word = pchlb_word(table->words, slot);
		if (percentile < pchlb_slot_admit(word))
			pchlb_walk_add(walk, pchlb_slot_backend(word));
		else
			rejected = true;
	}
	if (pchlb_mark(history, slot, PCHLB_MARK_UNTIL) > history->now) {
		for (__u32 i = 0; i < PCHLB_MARK_FORMERS; i++) {
			word = pchlb_mark(history, slot, PCHLB_MARK_FORMER + i);
			if (word & PCHLB_FORMER_DOWN)
				walk->down = walk->down ?: word;
			else if (word)
				pchlb_walk_add(walk, pchlb_slot_backend(word));
		}
		word = pchlb_mark(history, slot, PCHLB_MARK_PAST);
		rejected |= percentile >= pchlb_slot_admit(word);
		below = max(pchlb_slot_backend(word), below ? table->slots : 0);
	}
	if (rejected) {
		walk->next_largest = walk->next_largest ?: walk->size;
		walk->next_smallest = max(slot + 1, walk->smallest);
	}
	walk->size = below >= walk->smallest ? below : 0;
	if (!walk->size && ++walk->probe < PCHLB_PROBES) {
		walk->size = walk->next_largest;
		walk->smallest = walk->next_smallest;
		walk->next_largest = 0;
	}
	return 0;
}

/*
 * Adds the former owners to @walk, which has its key, its most hops, and the chosen backend if
 * there is one. A backend that is down may be alive, but if it is not, all hops after it are
 * lost; so only one is listed, last, and only with @trust_down.
 */
PCHLB_GLOBAL int pchlb_walk(struct pchlb_walk *walk, const struct pchlb_table *table,
			    const struct pchlb_history *history, bool trust_down)
{
	if (!walk || !history)
		return 0;
	walk->probe = walk->smallest = walk->next_largest = walk->down = 0;
	walk->size = history->span;
	for (int step = 0; step < PCHLB_WALK_STEPS && walk->size && walk->count <= walk->most;
	     step++)
		pchlb_walk_step(walk, table, history);
	if (walk->down && walk->count && trust_down) {
		walk->count = min(walk->count, walk->most);
		pchlb_walk_add(walk, pchlb_slot_backend(walk->down));
	}
	return 0;
}

#endif
