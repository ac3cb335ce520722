// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "syn_runs.h"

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

struct joined_runs syn_runs_join(const struct pchlb_chunk *shares, size_t cpus, uint32_t place,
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

/* What happened before @added happened to an earlier backend with the same id. */
static uint64_t age_of(const struct clock *clock, uint32_t tick, uint32_t added)
{
	if (!tick || tick < added)
		return NEVER;
	return tick < clock->ticks ? ticks_to_ms(clock->hz, clock->ticks - tick) : 0;
}

struct syn_history syn_runs_history(const struct joined_runs *runs, const struct clock *clock,
				    uint32_t added, uint64_t packets)
{
	struct syn_history history = { 0, NEVER, NEVER, NEVER, NEVER };

	if (!packets)
		return history;
	history.answered = age_of(clock, runs->answered, added);
	history.long_run = age_of(clock, runs->long_run, added);
	if (runs->unanswered && runs->last >= added) {
		/* The datapath goes on with a run that an earlier backend left. */
		history.unanswered = min(runs->unanswered, packets);
		history.first = age_of(clock, max(runs->first, added), added);
		history.last = age_of(clock, runs->last, added);
	}
	return history;
}
