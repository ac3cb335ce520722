/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The watched slots and the past tables of a service. abi/watch.h explains them. */
#ifndef PCHLB_BPF_LOOKUP_WATCH_H
#define PCHLB_BPF_LOOKUP_WATCH_H

#include "flow_table.h"

SHARED_ARRAY(struct pchlb_watches, 1, 0) pchlb_watches SEC(".maps") __weak;
SHARED_ARRAY(struct pchlb_holds, 1, 0) pchlb_holds SEC(".maps") __weak;

static __always_inline struct pchlb_watches *all_watches(void)
{
	return constant_lookup(&pchlb_watches, &bounds.zero);
}

static __always_inline __u32 watch_hash(const struct pchlb_service *service)
{
	return pchlb_watch_hash(service->flow_salt, service->port_max);
}

static __always_inline struct pchlb_service_watch *watch_of(const struct pchlb_service *service)
{
	struct pchlb_watches *watches = all_watches();
	__u32 index = pchlb_service_watch_index(watch_hash(service));

	if (unlikely(!watches))
		return NULL;
	return element_at(watches->services,
			  below(index, ARRAY_SIZE(watches->services)) * sizeof(*watches->services));
}

static __always_inline __u32 *slot_watch(const struct pchlb_service *service, __u32 slot)
{
	struct pchlb_watches *watches = all_watches();
	__u32 index = pchlb_slot_watch_index(watch_hash(service), slot);

	if (unlikely(!watches))
		return NULL;
	return element_at(watches->slots,
			  below(index, ARRAY_SIZE(watches->slots)) * sizeof(*watches->slots));
}

static __always_inline struct pchlb_holds *all_holds(void)
{
	return constant_lookup(&pchlb_holds, &bounds.zero);
}

static __always_inline union pchlb_hold *flow_hold(struct pchlb_holds *holds, __u32 hash)
{
	return element_at(holds->flows, below(hash, PCHLB_FLOW_HOLDS) * sizeof(*holds->flows));
}

static __always_inline union pchlb_hold *service_hold(struct pchlb_holds *holds,
						      const struct pchlb_service *service)
{
	__u32 index = pchlb_service_watch_index(watch_hash(service));

	return element_at(holds->services,
			  below(index, ARRAY_SIZE(holds->services)) * sizeof(*holds->services));
}

static __always_inline bool is_watched(const struct pchlb_service *service)
{
	const struct pchlb_service_watch *watch = watch_of(service);

	return watch && watch->until > ticks();
}

/* After choose_by_key(), which has usually found the answer already. */
static __always_inline __u32 first_slot(const struct packet *pkt,
					const struct pchlb_service *service, __u64 key)
{
	const struct pchlb_service_affinity *affinity = affinity_of(service);

	if (unlikely(!affinity))
		return 0;
	if (likely(pkt->choice.probes == 1) && likely(affinity->span == service->slots))
		return pkt->choice.slot;
	return pchlb_probe(key, 0, affinity->span ?: 1);
}

static __always_inline bool slot_is_watched(const struct pchlb_service *service, __u32 slot)
{
	const struct pchlb_service_watch *watch = watch_of(service);
	const __u32 *until = slot_watch(service, slot);
	struct pchlb_holds *holds = all_holds();

	return watch && until && holds &&
	       max(max(*until, watch->hold.until), service_hold(holds, service)->until) > ticks();
}

/* One tick more than an entry lasts, so that no entry outlives the watch on its slot. */
static __always_inline __u32 watch_expiry(const struct pchlb_service *service)
{
	return ticks() + service->idle + 1;
}

/* Only one packet in each tick has anything to write. */
PCHLB_GLOBAL int keep_watching(const struct pchlb_service *service, __u32 slot)
{
	struct pchlb_service_watch *watch = service ? watch_of(service) : NULL;
	__u32 *until = service ? slot_watch(service, slot) : NULL;

	if (watch && until) {
		pchlb_raise(&watch->until, watch_expiry(service));
		pchlb_raise(until, watch_expiry(service));
	}
	return 0;
}

PCHLB_GLOBAL int hold_flow(__u32 hash, __u32 from, __u32 until)
{
	struct pchlb_holds *holds = all_holds();

	if (holds) {
		pchlb_raise(&holds->until, until);
		pchlb_extend(flow_hold(holds, hash), from, ticks(), until);
	}
	return 0;
}

/*
 * For a moved flow that has found no room. All of the service's flows are held if its peers must
 * know of this, and if the next change could not add a past table, but only prolong the last one.
 */
PCHLB_GLOBAL int hold_past_tables(const struct pchlb_service *service, __u32 hash)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	struct pchlb_service_watch *watch = service ? watch_of(service) : NULL;
	struct pchlb_holds *holds = all_holds();
	__u32 now = ticks(), until;

	if (!affinity || !watch || !holds)
		return 0;
	note_full(PCHLB_FLOW_TABLE, now);
	until = watch_expiry(service);
	pchlb_raise(&watch->until, until);
	pchlb_extend(service_hold(holds, service), watch->hold.until > now ? watch->hold.from : now,
		     now, until);
	if (state.sync.peer_count || affinity->past_count == PCHLB_MAX_PASTS)
		pchlb_extend(&watch->hold, now, now, until);
	return hold_flow(hash, watch->hold.until > now ? watch->hold.from : now, until);
}

static __always_inline bool lasts(const union pchlb_hold *hold, __u32 until)
{
	return pchlb_held_until((union pchlb_hold){ .both = READ_ONCE(hold->both) }, until) >
	       ticks();
}

/* For a past table that has lapsed by itself. */
PCHLB_GLOBAL bool is_held(const struct packet *pkt, const struct pchlb_service *service,
			  __u32 until, __u32 kept)
{
	const struct pchlb_service_watch *watch = service ? watch_of(service) : NULL;
	struct pchlb_holds *holds = all_holds();

	if (!pkt || !watch || !holds)
		return false;
	return lasts(&watch->hold, until) ||
	       (lasts(service_hold(holds, service), max(kept, until)) &&
		lasts(flow_hold(holds, flow_id_of(pkt, service).hash), until));
}

/* The backend that past table @index gives the packet, or -1 if that table is not in force. */
PCHLB_GLOBAL int past_choice(const struct packet *pkt, const struct pchlb_service *service,
			     __u32 index)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	const union pchlb_line *line;
	struct pchlb_table table;
	__u32 slot, word;
	__u64 key;

	if (!pkt || !affinity)
		return -1;
	line = line_at(service->line + affinity->pasts + index);
	if (!line || (line->past.until <= ticks() &&
		      !is_held(pkt, service, line->past.until, line->past.kept)))
		return -1;
	table = (struct pchlb_table){ service->line + line->past.words, line->past.slots,
				      line->past.fallbacks, line->past.mask };
	key = pchlb_key(salt_for(pkt, service, line->past.salt, line->past.hash), line->past.hash,
			&pkt->src, pkt->ports);
	/* This is pchlb_select(), in a form that costs the verifier half as much. */
	slot = pchlb_probe_table(&table, key, 0);
	word = pchlb_word(table.words, slot);
	if (likely(pchlb_slot_admit(word) == PCHLB_ADMIT_ALL))
		return (int)pchlb_slot_backend(word);
	return (int)pchlb_later_probes(&table, key, slot).backend;
}

#define TABLES_AGREE (-1)

/*
 * TABLES_AGREE if every past table gives the packet pkt->choice. Otherwise the base's backend, or
 * if that is not alive the next table's, or else 0. So a connection that opened with no room for an
 * entry, and with its base backend down, outlasts a further change.
 */
PCHLB_GLOBAL int base_choice(const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_service_affinity *affinity =
		pkt && service ? affinity_of(service) : NULL;
	int found = TABLES_AGREE;
	bool agreed = false;

	for (__u32 i = 0; affinity && i < PCHLB_MAX_PASTS && i < affinity->past_count; i++) {
		int backend = past_choice(pkt, service, i);

		if (backend < 0)
			continue;
		if ((__u32)backend == pkt->choice.backend && backend) {
			agreed = true;
			continue;
		}
		if (agreed)
			return (int)pkt->choice.backend;
		if (backend_flags(service, backend))
			return backend;
		found = 0;
	}
	return found;
}

#endif
