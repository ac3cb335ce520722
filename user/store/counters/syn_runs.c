// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "counters.h"
#include "model/service/silence.h"
#include "store/core/clock.h"
#include "syn_runs.h"

/* As struct syn_history, but the times are ticks, and 0 stands for never. */
struct joined_runs {
	uint64_t unanswered;
	uint32_t first, last, answered, long_run;
};

/* Reads each chunk once, when an id in it is first asked for. */
struct run_reader {
	const struct balancer *balancer;
	struct clock clock;
	struct joined_runs *chunks[PCHLB_MAX_CHUNKS];
};

static void run_reader_free(struct run_reader *reader)
{
	for_each(chunk, reader->chunks, ARRAY_SIZE(reader->chunks))
		free(*chunk);
}

static uint32_t long_run_ticks(const struct clock *clock)
{
	return PCHLB_LONG_RUN_SECONDS * clock->hz >> PCHLB_TICK_SHIFT;
}

static bool has_ended(const struct pchlb_chunk *share, uint32_t place, const struct clock *clock)
{
	const struct pchlb_syn_run *run = &share->runs[place];
	/* The counts are copied first, so a run that has grown since is ahead of its count. */
	int32_t strays =
		(int32_t)(share->counts[PCHLB_FROM_CLIENT].low[place].packets - run->packets);
	bool stale = clock->ticks >= run->last + long_run_ticks(clock);

	return strays > 0 && !pchlb_run_goes_on(run, strays, stale);
}

static bool is_long(const struct pchlb_syn_run *run, const struct clock *clock)
{
	return run->syns >= PCHLB_LONG_RUN_SYNS || run->last - run->first >= long_run_ticks(clock);
}

/* Joins the runs of the id at @place in a chunk. @shares has one for each CPU. */
static struct joined_runs join(const struct pchlb_chunk *shares, size_t cpus, uint32_t place,
			       const struct clock *clock)
{
	struct joined_runs joined = { .first = UINT32_MAX };

	for_each(share, shares, cpus) {
		const struct pchlb_syn_run *run = &share->runs[place];
		bool ended = has_ended(share, place, clock);

		joined.answered = max(joined.answered, ended ? run->last : run->answered);
		joined.long_run =
			max(joined.long_run, is_long(run, clock) ? run->last : run->long_run_ended);
	}
	for_each(share, shares, cpus) {
		const struct pchlb_syn_run *run = &share->runs[place];
		/*
		 * If another CPU saw an answer during the run, only its last SYN is surely later.
		 */
		bool whole = run->first >= joined.answered;

		if (!run->syns || has_ended(share, place, clock) ||
		    (!whole && run->last <= joined.answered))
			continue;
		joined.unanswered += whole ? run->syns : 1;
		joined.first = min(joined.first, whole ? run->first : run->last);
		joined.last = max(joined.last, run->last);
	}
	return joined;
}

static int read_chunk(const struct run_reader *reader, uint32_t chunk, struct joined_runs *joined)
{
	size_t cpus;
	struct pchlb_chunk *shares __free = counters_read_chunk(reader->balancer, chunk, &cpus);

	if (!shares)
		return -1;
	for (uint32_t place = 0; place < PCHLB_CHUNK_IDS; place++)
		joined[place] = join(shares, cpus, place, &reader->clock);
	return 0;
}

/* Over all backends that have had the id. NULL on failure. */
static const struct joined_runs *runs_of(struct run_reader *reader, uint32_t id)
{
	struct joined_runs **chunk = &reader->chunks[id / PCHLB_CHUNK_IDS];

	if (!*chunk) {
		*chunk = allocate(PCHLB_CHUNK_IDS, sizeof(**chunk));
		if ((!reader->clock.hz && clock_read(reader->balancer, &reader->clock)) ||
		    read_chunk(reader, id / PCHLB_CHUNK_IDS, *chunk))
			return NULL;
	}
	return &(*chunk)[id % PCHLB_CHUNK_IDS];
}

/* What happened before @added happened to an earlier backend with the same id. */
static uint64_t age_of(const struct clock *clock, uint32_t tick, uint32_t added)
{
	if (!tick || tick < added)
		return NEVER;
	return tick < clock->ticks ? ticks_to_ms(clock->hz, clock->ticks - tick) : 0;
}

static int read_history(struct run_reader *reader, const struct backend *backend,
			struct syn_history *history)
{
	uint64_t packets = backend->traffic.of[PCHLB_FROM_CLIENT].packets;
	uint32_t added = reader->balancer->backends[backend->handle.id].added;
	const struct clock *clock = &reader->clock;
	const struct joined_runs *runs;

	*history = (struct syn_history){ 0, NEVER, NEVER, NEVER, NEVER };
	if (!packets)
		return 0;
	runs = runs_of(reader, backend->handle.id);
	if (!runs)
		return -1;
	history->answered = age_of(clock, runs->answered, added);
	history->long_run = age_of(clock, runs->long_run, added);
	if (runs->unanswered && runs->last >= added) {
		/* The datapath goes on with a run that an earlier backend left. */
		history->unanswered = min(runs->unanswered, packets);
		history->first = age_of(clock, max(runs->first, added), added);
		history->last = age_of(clock, runs->last, added);
	}
	return 0;
}

int syn_runs_judge(const struct balancer *balancer, struct services *services)
{
	struct run_reader reader __cleanup(run_reader_free) = { balancer };

	if (balancer->old.state)
		return 0; /* release 0.1 keeps no runs */
	for_each(service, services->items, services->count) {
		struct syn_history *histories __free =
			allocate(service->backend_count, sizeof(*histories));

		for (uint32_t i = 0; i < service->backend_count; i++)
			if (read_history(&reader, &service->backends[i], &histories[i]))
				return -1;
		silence_judge(service, histories);
	}
	return 0;
}
