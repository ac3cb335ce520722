/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the per-CPU counters. */
#ifndef PCHLB_STORE_COUNTERS_COUNTERS_H
#define PCHLB_STORE_COUNTERS_COUNTERS_H

#include "syn_runs.h"

/* Reads each chunk of counters once, when an id in it is first asked for. */
struct traffic_reader {
	const struct balancer *balancer;
	struct clock clock; /* read when it is first needed */
	struct traffic *chunks[PCHLB_MAX_CHUNKS];
	struct joined_runs *runs; /* by id, or NULL if the runs of SYNs are not wanted */
};

#define TRAFFIC_READER(name, balancer) \
	struct traffic_reader name __cleanup(traffic_reader_free) = { balancer }

void traffic_reader_free(struct traffic_reader *reader);
/* What the backend with this id has been sent, and has replied, since it was added. */
int traffic_read(struct traffic_reader *reader, uint32_t id, struct traffic *traffic);
/* Makes what the id's counters and runs of SYNs show now count as nothing. */
int traffic_restart(struct traffic_reader *reader, uint32_t id);
/* Sets "traffic" and "silent" in the services and their backends. */
int traffic_judge(const struct balancer *balancer, struct services *services);

/* How many ids have counters. */
uint32_t counters_room(const struct balancer *balancer);
/* Adds chunks until that is at least @ids, or all that the balancer has. */
int counters_provide(struct balancer *balancer, uint32_t ids);

struct reason {
	const char *name;
	const char *meaning;
	bool drop;
};

/* Indexed by enum pchlb_reason. */
extern const struct reason reasons[PCHLB_REASON_COUNT];

int stats_read(const struct maps *maps, struct pchlb_stats *stats);

#endif
