// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <time.h>

#include "directory.h"
#include "ids.h"
#include "model/placement/slots.h"
#include "store/counters/counters.h"
#include "store/flows/tables.h"

struct ids {
	struct balancer *balancer;
	uint64_t *taken;
	uint32_t next; /* none below it is free; 0 is never used */
	struct traffic_reader *reader;
};

static uint64_t *bitmap_of(const struct balancer *balancer)
{
	return (uint64_t *)&balancer->arena[PCHLB_BITMAP_LINE(balancer->state->limits.backends)];
}

static uint32_t count_taken(const uint64_t *bitmap, uint32_t ids)
{
	uint32_t count = 0;

	for_each(word, bitmap, DIV_ROUND_UP(ids, 64))
		count += __builtin_popcountll(*word);
	return count;
}

/* Frees the ids of the backends that are gone. */
static int collect(struct ids *ids)
{
	struct entries entries __cleanup(entries_free) = directory_list(ids->balancer);
	size_t words = DIV_ROUND_UP(balancer_ids(ids->balancer), 64);
	uint64_t *live __free = allocate(words, sizeof(*live));

	for_each(entry, entries.items, entries.count)
		block_collect_ids(entry->block, live);
	if (!memcmp(ids->taken, live, words * sizeof(*live)))
		return 0;
	if (wait_for_packets() || tables_expire_except(ids->balancer, live))
		return -1;
	memcpy(ids->taken, live, words * sizeof(*live));
	return 0;
}

/* The counters grow only if collecting frees too few ids, so backends that come and go add none. */
static int make_room(struct ids *ids, size_t wanted)
{
	uint32_t usable = PCHLB_USABLE_IDS(ids->balancer->state->limits.backends);
	uint32_t room = min(counters_room(ids->balancer), usable);
	size_t needed;

	if (1 + count_taken(ids->taken, room) + wanted <= room)
		return 0;
	if (collect(ids))
		return -1;
	needed = 1 + count_taken(ids->taken, room) + wanted;
	if (needed > usable)
		return fail("the balancer has run out of ids");
	/*
	 * Some to spare, so that the next change need not collect again. Few, since every CPU pays.
	 */
	return counters_provide(ids->balancer, needed + needed / 64);
}

void ids_adopt(struct balancer *balancer, const struct backend *backend)
{
	const union pchlb_addr *addr = &backend->at.addr;
	uint32_t id = backend->handle.id;

	bitmap_set(bitmap_of(balancer), id);
	balancer_addresses(balancer)[id] = *addr;
	balancer_targets(balancer)[id] =
		(struct pchlb_target){ .v4 = pchlb_addr_is_v4(addr) ? addr->words[3] : 0 };
	balancer->backends[id] = (struct pchlb_backend){
		.source = backend->source,
		.member = backend->handle.member,
		.port = __cpu_to_be16(backend->at.port),
	};
}

int ids_expire_free(const struct balancer *balancer)
{
	return tables_expire_except(balancer, bitmap_of(balancer));
}

/* make_room() has seen to it that an id is free. */
static int take(struct ids *ids, struct backend *backend, uint32_t position)
{
	uint32_t generation;

	while (bitmap_has(ids->taken, ids->next))
		ids->next++;
	generation = (ids->balancer->backends[ids->next].member | PCHLB_ID_MASK) + 1;
	backend->handle = (struct handle){ ids->next, generation | position };
	ids_adopt(ids->balancer, backend);
	return traffic_restart(ids->reader, ids->next);
}

static size_t count_wanted(const struct plan *plan)
{
	size_t wanted = 0;

	for_each(change, plan->changes, plan->count) {
		if (!change->after)
			continue;
		for_each(backend, change->after->backends, change->after->backend_count)
			wanted += !backend->handle.id;
	}
	return wanted;
}

static int assign(struct ids *ids, struct service *service)
{
	/* As many positions as there are backends hold a free one for each newcomer. */
	bool *held __free = allocate(service->backend_count, sizeof(*held));
	uint32_t position = 0;

	for_each(backend, service->backends, service->backend_count)
		if (backend->handle.id &&
		    (backend->handle.member & PCHLB_ID_MASK) < service->backend_count)
			held[backend->handle.member & PCHLB_ID_MASK] = true;
	for_each(backend, service->backends, service->backend_count) {
		if (backend->handle.id)
			continue;
		while (held[position])
			position++;
		if (take(ids, backend, position++))
			return -1;
	}
	return 0;
}

/* The datapath counts by backend alone, so a service inherits from those that leave it. */
static int keep_traffic_of_removed(struct ids *ids, const struct service *before,
				   struct service *after)
{
	uint32_t *positions __free = match_backends(before, after);
	struct traffic total = before->traffic, traffic;

	for (uint32_t i = 0; i < before->backend_count; i++) {
		if (positions[i] != HOLE)
			continue;
		if (traffic_read(ids->reader, before->backends[i].handle.id, &traffic))
			return -1;
		traffic_add(&total, &traffic);
	}
	after->traffic = total;
	return 0;
}

/* The shares that status shows are of the packets since then. */
static int note_packets(struct ids *ids, struct service *service)
{
	struct traffic traffic;

	service->options.changed_at = time(NULL);
	for_each(backend, service->backends, service->backend_count) {
		if (traffic_read(ids->reader, backend->handle.id, &traffic))
			return -1;
		backend->earlier_packets = traffic.of[PCHLB_FROM_CLIENT].packets;
	}
	return 0;
}

int ids_assign(struct balancer *balancer, const struct plan *plan)
{
	TRAFFIC_READER(reader, balancer);
	struct ids ids = { balancer, bitmap_of(balancer), .next = 1, .reader = &reader };
	size_t wanted = count_wanted(plan);

	if (wanted && make_room(&ids, wanted))
		return -1;
	for_each(change, plan->changes, plan->count) {
		if (change->after &&
		    (assign(&ids, change->after) || note_packets(&ids, change->after)))
			return -1;
		if (change->after && change->before &&
		    keep_traffic_of_removed(&ids, change->before, change->after))
			return -1;
	}
	return 0;
}
