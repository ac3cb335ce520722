/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Choosing a backend by the hash: select.h, split into what is inlined and what is a call. */
#ifndef PCHLB_BPF_LOOKUP_HASH_H
#define PCHLB_BPF_LOOKUP_HASH_H

#include "balancer/core/maps.h"

/* A global function returns one number, so the three fields of the choice are packed into it. */
PCHLB_GLOBAL __u64 later_probes(__u32 line, __u64 key, __u32 slot)
{
	const struct pchlb_service_extra *extra = extra_at(line);
	const struct pchlb_service *service = service_at(line);
	struct pchlb_choice choice;
	struct pchlb_table table;

	if (!service || !extra)
		return 0;
	table = service_table(service, extra);
	choice = pchlb_later_probes(&table, key, slot);
	return (__u64)choice.slot << 32 | choice.probes << PCHLB_ID_BITS | choice.backend;
}

/* pchlb_select(), for a table that may be empty. */
static __always_inline void choose_by_key(struct packet *pkt, const struct pchlb_service *service,
					  __u64 key)
{
	struct pchlb_table table = service_table(service, NULL);
	__u64 later;

	if ((!pkt->plain && unlikely(!table.slots)) ||
	    likely(pchlb_first_probe(&table, key, &pkt->choice)))
		return;
	later = later_probes(service->line, key, pkt->choice.slot);
	pkt->choice = (struct pchlb_choice){ .backend = later & PCHLB_ID_MASK,
					     .slot = later >> 32,
					     .probes = (__u32)later >> PCHLB_ID_BITS };
}

/* The backend of @slot, if that is not the @refuser and admits more than @percentile; or else 0. */
PCHLB_GLOBAL __u32 other_backend(const struct pchlb_service *service, __u32 slot, __u32 percentile,
				 __u32 refuser)
{
	__u32 word = service ? pchlb_word(service->line + PCHLB_HEADER_LINES, slot) : 0;

	if (pchlb_slot_admit(word) <= percentile || pchlb_slot_backend(word) == refuser)
		return 0;
	return pchlb_slot_backend(word);
}

/* The slot depends on the key's lower half, so the upper half varies at each backend. */
static __always_inline __u32 entropy_of(__u64 key)
{
	return key >> 32;
}

#endif
