/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Joining the CPUs' runs of SYNs into one history for each backend. */
#ifndef PCHLB_STORE_COUNTERS_SYN_RUNS_H
#define PCHLB_STORE_COUNTERS_SYN_RUNS_H

#include "model/service/silence.h"
#include "store/core/clock.h"

/* As struct syn_history, but the times are ticks, and 0 stands for never. */
struct joined_runs {
	uint64_t unanswered;
	uint32_t first, last, answered, long_run;
};

/* Joins the runs of the id at @place in a chunk. @shares has one for each CPU. */
struct joined_runs syn_runs_join(const struct pchlb_chunk *shares, size_t cpus, uint32_t place,
				 const struct clock *clock);
/* For a backend that has had @packets since the tick when it was @added. */
struct syn_history syn_runs_history(const struct joined_runs *runs, const struct clock *clock,
				    uint32_t added, uint64_t packets);

#endif
