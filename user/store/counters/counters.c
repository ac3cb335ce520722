// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "counters.h"

#define CHUNKS_AT_ONCE 128

#define DROP(id, name, meaning) [PCHLB_##id] = { name, meaning, true },
#define EVENT(id, name, meaning) [PCHLB_##id] = { name, meaning, false },

const struct reason reasons[PCHLB_REASON_COUNT] = { PCHLB_REASONS(DROP, EVENT) };

void traffic_reader_free(struct traffic_reader *reader)
{
	for_each(chunk, reader->chunks, ARRAY_SIZE(reader->chunks))
		free(*chunk);
	free(reader->runs);
}

static void add_counts(struct traffic *sums, enum pchlb_direction direction,
		       const struct pchlb_counts *counts)
{
	for (uint32_t i = 0; i < PCHLB_CHUNK_IDS; i++) {
		struct pchlb_traffic *sum = &sums[i].of[direction];

		sum->packets += pchlb_whole_count(counts->high[i].packets, counts->low[i].packets);
		sum->bytes += pchlb_whole_count(counts->high[i].bytes, counts->low[i].bytes);
	}
}

static int read_chunk(struct traffic_reader *reader, uint32_t chunk, struct traffic *sums)
{
	struct pchlb_chunk *shares __free = NULL;
	int fd __cleanup(close_fd) = -1;
	size_t cpus;
	uint32_t id;

	if (!bpf_map_lookup_elem(maps_fd(&reader->balancer->maps, MAP_COUNTERS), &chunk, &id))
		fd = bpf_map_get_fd_by_id(id);
	if (fd < 0)
		return fail_system("cannot open the counters");
	shares = map_read_per_cpu(fd, 0, sizeof(*shares), &cpus);
	if (!shares)
		return -1;
	for_each(share, shares, cpus)
		for (int direction = 0; direction < PCHLB_DIRECTIONS; direction++)
			add_counts(sums, direction, &share->counts[direction]);
	for (uint32_t i = 0; reader->runs && i < PCHLB_CHUNK_IDS; i++)
		reader->runs[chunk * PCHLB_CHUNK_IDS + i] =
			syn_runs_join(shares, cpus, i, &reader->clock);
	return 0;
}

/* What the id's counters show, over all backends that have had the id. NULL on failure. */
static const struct traffic *totals_of(struct traffic_reader *reader, uint32_t id)
{
	const struct balancer *balancer = reader->balancer;
	uint32_t chunk = id / PCHLB_CHUNK_IDS;

	if (!reader->chunks[chunk]) {
		struct traffic *sums = allocate(PCHLB_CHUNK_IDS, sizeof(*sums));

		if (balancer->old.read_chunk ? balancer->old.read_chunk(balancer, chunk, sums) :
					       read_chunk(reader, chunk, sums)) {
			free(sums);
			return NULL;
		}
		reader->chunks[chunk] = sums;
	}
	return &reader->chunks[chunk][id % PCHLB_CHUNK_IDS];
}

int traffic_read(struct traffic_reader *reader, uint32_t id, struct traffic *traffic)
{
	const struct pchlb_traffic *base = reader->balancer->backends[id].base;
	const struct traffic *totals = totals_of(reader, id);

	if (!totals)
		return -1;
	for (int i = 0; i < PCHLB_DIRECTIONS; i++)
		traffic->of[i] = (struct pchlb_traffic){ totals->of[i].packets - base[i].packets,
							 totals->of[i].bytes - base[i].bytes };
	return 0;
}

/* A counter cannot be zeroed without a race with its neighbours, so note where it stands. */
int traffic_restart(struct traffic_reader *reader, uint32_t id)
{
	const struct traffic *totals = totals_of(reader, id);

	if (!totals || (!reader->clock.hz && clock_read(reader->balancer, &reader->clock)))
		return -1;
	reader->balancer->backends[id].added = reader->clock.ticks;
	memcpy(reader->balancer->backends[id].base, totals->of, sizeof(totals->of));
	return 0;
}

/* A backend that turns away only some clients soon accepts another. */
static bool is_refusing(const struct pchlb_backend *backend, const struct clock *clock)
{
	uint16_t answers = READ_ONCE(backend->answers);
	uint16_t since = pchlb_accepted_at(clock->ticks) - (answers & ~PCHLB_HAS_REFUSED);

	return answers & PCHLB_HAS_REFUSED &&
	       since > pchlb_accepted_at(pchlb_ticks_in(1, clock->hz));
}

static int judge_service(struct traffic_reader *reader, struct service *service)
{
	struct syn_history *histories __free = allocate(service->backend_count, sizeof(*histories));

	for_each(backend, service->backends, service->backend_count) {
		uint32_t id = backend->handle.id;

		if (traffic_read(reader, id, &backend->traffic))
			return -1;
		traffic_add(&service->traffic, &backend->traffic);
		backend->refusing = pchlb_mode_is_nat(service->options.mode) &&
				    is_refusing(&reader->balancer->backends[id], &reader->clock);
		if (reader->runs)
			histories[backend - service->backends] =
				syn_runs_history(&reader->runs[id], &reader->clock,
						 reader->balancer->backends[id].added,
						 backend->traffic.of[PCHLB_FROM_CLIENT].packets);
	}
	if (reader->runs)
		silence_judge(service, histories);
	return 0;
}

int traffic_judge(const struct balancer *balancer, struct services *services)
{
	TRAFFIC_READER(reader, balancer);

	/* Release 0.1 keeps no runs. */
	if (!balancer->old.read_chunk) {
		if (clock_read(balancer, &reader.clock))
			return -1;
		reader.runs = allocate(DIV_ROUND_UP(balancer_ids(balancer), PCHLB_CHUNK_IDS),
				       PCHLB_CHUNK_IDS * sizeof(*reader.runs));
	}
	for_each(service, services->items, services->count)
		if (judge_service(&reader, service))
			return -1;
	return 0;
}

uint32_t counters_room(const struct balancer *balancer)
{
	return min(balancer->state->chunks * PCHLB_CHUNK_IDS, balancer_ids(balancer));
}

/*
 * Each update of a holder waits for an RCU grace period, but from Linux 6.8 on, a batch waits once.
 */
static int add_chunks(struct balancer *balancer, uint32_t count)
{
	uint32_t keys[CHUNKS_AT_ONCE], made = 0;
	int fds[CHUNKS_AT_ONCE], result = 0;
	__u32 updated = count;

	for (; made < count && !result; made++) {
		keys[made] = balancer->state->chunks + made;
		fds[made] = bpf_map_create(BPF_MAP_TYPE_PERCPU_ARRAY, "pchlb_chunk",
					   sizeof(uint32_t), sizeof(struct pchlb_chunk), 1, NULL);
		result = min(fds[made], 0);
	}
	if (result ||
	    bpf_map_update_batch(maps_fd(&balancer->maps, MAP_COUNTERS), keys, fds, &updated, NULL))
		result = fail_system("cannot make counters for more backends");
	else
		balancer->state->chunks += count;
	for_each(fd, fds, made)
		close_fd(fd);
	return result;
}

int counters_provide(struct balancer *balancer, uint32_t ids)
{
	uint32_t chunks = DIV_ROUND_UP(min(ids, balancer_ids(balancer)), PCHLB_CHUNK_IDS);

	while (balancer->state->chunks < chunks)
		if (add_chunks(balancer, min(chunks - balancer->state->chunks, CHUNKS_AT_ONCE)))
			return -1;
	return 0;
}

int stats_read(const struct maps *maps, struct pchlb_stats *stats)
{
	return map_sum(maps_fd(maps, MAP_STATS), 0, stats, sizeof(*stats));
}
