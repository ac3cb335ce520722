// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "counters.h"
#include "directory.h"
#include "ids.h"
#include "model/slots.h"

struct ids {
	uint64_t *taken;
	uint32_t count;
	uint32_t next; /* none below it is free; 0 is never used */
	struct traffic_reader reader;
};

static uint64_t *bitmap_of(const struct balancer *balancer)
{
	return (uint64_t *)&balancer->arena[balancer_ids(balancer)];
}

static bool is_taken(const struct ids *ids, uint32_t id)
{
	return ids->taken[id / 64] >> id % 64 & 1;
}

static bool has_free(const struct ids *ids, size_t wanted)
{
	for (uint32_t id = 1; wanted && id < ids->count; id++)
		wanted -= !is_taken(ids, id);
	return !wanted;
}

static int collect(const struct balancer *balancer, struct ids *ids)
{
	struct entries entries __cleanup(entries_free) = directory_list(balancer);
	size_t words = DIV_ROUND_UP(ids->count, 64);
	uint64_t *live __free = allocate(words, sizeof(*live));

	for_each(entry, entries.items, entries.count)
		block_collect_ids(entry->block, live);
	if (wait_for_packets())
		return -1;
	memcpy(ids->taken, live, words * sizeof(*live));
	return 0;
}

static int take(struct ids *ids, struct handle *handle)
{
	while (ids->next < ids->count && is_taken(ids, ids->next))
		ids->next++;
	if (ids->next == ids->count)
		return fail("the balancer has run out of ids");
	ids->taken[ids->next / 64] |= 1ULL << ids->next % 64;
	/* Zeroing a counter would race with its neighbours, so note where it stands. */
	*handle = (struct handle){ ids->next };
	return traffic_read(&ids->reader, handle, &handle->base);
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

static int assign(struct balancer *balancer, struct ids *ids, struct service *service)
{
	/* As many positions as there are backends hold a free one for each newcomer. */
	bool *held __free = allocate(service->backend_count, sizeof(*held));
	uint32_t position = 0;

	for_each(backend, service->backends, service->backend_count)
		if (backend->handle.id &&
		    (backend->handle.member & PCHLB_ID_MASK) < service->backend_count)
			held[backend->handle.member & PCHLB_ID_MASK] = true;
	for_each(backend, service->backends, service->backend_count) {
		struct pchlb_backend *record;

		if (backend->handle.id)
			continue;
		if (take(ids, &backend->handle))
			return -1;
		while (held[position])
			position++;
		record = &balancer->backends[backend->handle.id];
		/* The next generation, so that flows of the id's last owner are not this one's. */
		backend->handle.member = ((record->member | PCHLB_ID_MASK) + 1) | position++;
		*record = (struct pchlb_backend){
			.member = backend->handle.member,
			.addr = backend->at.addr,
			.source = backend->source,
			.port = __cpu_to_be16(backend->at.port),
		};
	}
	return 0;
}

/* The datapath counts by backend alone, so a service inherits from those that leave it. */
static int keep_traffic_of_removed(struct ids *ids, const struct service *before,
				   struct service *after)
{
	uint32_t *positions __free = match_backends(before, after);
	struct pchlb_traffic total = before->traffic, traffic;

	for (uint32_t i = 0; i < before->backend_count; i++) {
		if (positions[i] != HOLE)
			continue;
		if (traffic_read(&ids->reader, &before->backends[i].handle, &traffic))
			return -1;
		traffic_add(&total, &traffic);
	}
	after->traffic = total;
	return 0;
}

void ids_copy(struct balancer *to, const struct balancer *from)
{
	uint32_t count = min(balancer_ids(to), balancer_ids(from));

	memcpy(bitmap_of(to), bitmap_of(from), DIV_ROUND_UP(count, 64) * sizeof(uint64_t));
	memcpy(to->backends, from->backends, count * sizeof(*to->backends));
}

int ids_assign(struct balancer *balancer, const struct plan *plan)
{
	struct ids ids = {
		.taken = bitmap_of(balancer),
		.count = balancer_ids(balancer),
		.next = 1,
		.reader = traffic_reader(balancer),
	};

	if (!has_free(&ids, count_wanted(plan)) && collect(balancer, &ids))
		return -1;
	for_each(change, plan->changes, plan->count) {
		if (change->after && assign(balancer, &ids, change->after))
			return -1;
		if (change->after && change->before &&
		    keep_traffic_of_removed(&ids, change->before, change->after))
			return -1;
	}
	return 0;
}
