/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service boiled down to the table that select.h works on, and what follows from that. */
#ifndef PCHLB_MODEL_PLACEMENT_TABLE_H
#define PCHLB_MODEL_PLACEMENT_TABLE_H

#include "model/service/service.h"
#include "select.h"

/* The backends in its slots are positions in service.backends. */
struct table {
	struct pchlb_table select;
	enum pchlb_pool pool;
	enum pchlb_hash hash;
	uint64_t stem; /* pchlb_salt_stem() */
};

struct table table_build(const struct service *service);
void table_free(struct table *table);
/* @words has the @slots, and then the numbers of those that are @available. The table keeps it. */
struct pchlb_table table_finish(uint32_t *words, uint32_t slots, uint32_t available);
enum pchlb_pool service_pool(const struct service *service);
/* backend_keeps_flows(), for a caller that does not know the pool. */
bool service_keeps_flows_on(const struct service *service, const struct backend *backend);

/* False if the table is empty. */
bool table_choose(const struct table *table, uint64_t key, struct pchlb_choice *choice);
uint64_t table_key(const struct table *table, const struct endpoint *client,
		   const struct endpoint *vip);

/* Each backend's share of many new flows, from 0 to 1. The caller frees the array. */
double *expected_shares(const struct service *service);

/* The probes that a new flow takes on average; 0 if the table is empty. */
double expected_probes(const struct service *service);

/* The share of flows whose hash gives another backend after a change, estimated by sampling. */
double moved_share(const struct service *before, const struct service *after, uint32_t samples);

#endif
