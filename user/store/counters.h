/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the per-CPU counters. */
#ifndef PCHLB_STORE_COUNTERS_H
#define PCHLB_STORE_COUNTERS_H

#include "balancer.h"
#include "model/service.h"

/* Ids that follow each other cost one system call between them. */
struct traffic_reader {
	int fd;
	uint32_t index;
	struct pchlb_chunk chunk;
};

struct traffic_reader traffic_reader(const struct balancer *balancer);
/* What a backend has been sent since it was added. */
int traffic_read(struct traffic_reader *reader, const struct handle *handle,
		 struct pchlb_traffic *traffic);
void traffic_add(struct pchlb_traffic *sum, const struct pchlb_traffic *traffic);

struct reason {
	const char *name;
	const char *meaning;
	bool drop;
};

/* Indexed by enum pchlb_reason. */
extern const struct reason reasons[PCHLB_REASON_COUNT];

int stats_read(const struct maps *maps, struct pchlb_stats *stats);

#endif
