/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * From a key to a backend. This is a stored format, pinned by test vectors.
 *
 * User space boils weights, states, backups and "when-empty any" down to one table (see
 * user/model/placement/table.c), so the rule here is short: probe until a slot admits the flow, and
 * when the probes run out, hash over the available slots alone.
 */
#ifndef PCHLB_SELECT_H
#define PCHLB_SELECT_H

#include "base.h"

/* With 75% of slots unavailable, one flow in 10,000 runs out of probes. */
#define PCHLB_PROBES 32

/* A slot is one word: a backend, and above it the percentage of flows that the slot admits. */
#define PCHLB_ADMIT_ALL 100

PCHLB_INLINE __u32 pchlb_slot(__u32 backend, __u32 admit)
{
	return admit << PCHLB_ID_BITS | backend;
}

PCHLB_INLINE __u32 pchlb_slot_backend(__u32 slot)
{
	return slot & PCHLB_ID_MASK;
}

PCHLB_INLINE __u32 pchlb_slot_admit(__u32 slot)
{
	return slot >> PCHLB_ID_BITS;
}

/* A run of words: a line of the arena in the kernel, a pointer in user space. */
#ifdef __bpf__
typedef __u32 pchlb_words;
PCHLB_INLINE __u32 pchlb_word(pchlb_words words, __u32 index);
#else
typedef const __u32 *pchlb_words;
PCHLB_INLINE __u32 pchlb_word(pchlb_words words, __u32 index)
{
	return words[index];
}
#endif

struct pchlb_table {
	pchlb_words words; /* the slots, then the numbers of the slots to fall back on */
	__u32 slots; /* 0 when there is no backend to choose */
	__u32 fallbacks; /* 0 when every slot admits every flow */
	__u32 mask; /* for pch_hash_masked() */
};

/* Beyond the streams that pch.h draws from. */
#define PCHLB_SHED_STREAM (2ULL << 32)
#define PCHLB_PROBE_STREAM (3ULL << 32)

/*
 * A flow's place in the queue for shedding, 0 to 99. It is the same at every probe, so that a
 * flow which a backend has turned away cannot come back to it through another slot.
 */
PCHLB_INLINE __u32 pchlb_percentile(__u64 key)
{
	return (__u64)pch_draw(key, PCHLB_SHED_STREAM) * PCHLB_ADMIT_ALL >> 32;
}

PCHLB_INLINE __u64 pchlb_probe_key(__u64 key, __u32 probe)
{
	return probe ? pch_mix(key + (PCHLB_PROBE_STREAM + probe) * PCH_GOLDEN) : key;
}

PCHLB_GLOBAL __u32 pchlb_probe(__u64 key, __u32 probe, __u32 slots)
{
	return pch_hash(pchlb_probe_key(key, probe), slots);
}

/* pchlb_probe() with its usual case inlined. All of it would take the verifier too long. */
PCHLB_INLINE __u32 pchlb_probe_table(const struct pchlb_table *table, __u64 key, __u32 probe)
{
	__u32 slot = pch_f(pchlb_probe_key(key, probe), table->mask);

	return slot < table->slots ? slot : pchlb_probe(key, probe, table->slots);
}

/* The first probe. Returns whether its slot admits every flow, which settles the choice. */
PCHLB_INLINE bool pchlb_first_probe(const struct pchlb_table *table, __u64 key,
				    struct pchlb_choice *choice)
{
	__u32 slot = pch_hash_masked(key, table->slots, table->mask);
	__u32 word = pchlb_word(table->words, slot);

	*choice = (struct pchlb_choice){ pchlb_slot_backend(word), slot, 1 };
	return word >= pchlb_slot(0, PCHLB_ADMIT_ALL);
}

/* Few flows need more, and each inlined probe adds a millisecond to the loading of a program. */
#define PCHLB_INLINE_PROBES 3

/* Goes on from a first probe that met @slot. */
PCHLB_INLINE struct pchlb_choice pchlb_later_probes(const struct pchlb_table *table, __u64 key,
						    __u32 slot)
{
	__u32 percentile = pchlb_percentile(key);
	__u32 word = pchlb_word(table->words, slot);
	__u32 probes;

	for (probes = 1; percentile >= pchlb_slot_admit(word) && probes <= PCHLB_PROBES; probes++) {
		if (probes <= PCHLB_INLINE_PROBES)
			slot = pchlb_probe_table(table, key, probes);
		else if (probes < PCHLB_PROBES)
			slot = pchlb_probe(key, probes, table->slots);
		else
			slot = pchlb_word(table->words,
					  table->slots +
						  pchlb_probe(key, probes, table->fallbacks));
		word = pchlb_word(table->words, slot);
	}
	return (struct pchlb_choice){ pchlb_slot_backend(word), slot, probes };
}

/* @table must have slots. The datapath takes the same two steps, with only the first inlined. */
PCHLB_INLINE void pchlb_select(const struct pchlb_table *table, __u64 key,
			       struct pchlb_choice *choice)
{
	if (!pchlb_first_probe(table, key, choice))
		*choice = pchlb_later_probes(table, key, choice->slot);
}

#endif
