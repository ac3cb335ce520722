/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * How full the table of translations is, and each backend's source ports. Translations that would
 * give way unnoticed do not count, such as those of closed connections and answered queries.
 */
#ifndef PCHLB_STORE_FLOWS_NAT_LOAD_H
#define PCHLB_STORE_FLOWS_NAT_LOAD_H

#include "model/service/service.h"
#include "store/core/balancer.h"

/* A service may have to leave an eighth of the table to the others. */
#define NEARLY_FULL 0.7
#define SHORTAGE_MINUTES 5

/* The worst that has happened in those last minutes. */
enum shortage {
	NO_SHORTAGE,
	HAS_EVICTED,
	HAS_DROPPED,
};

/* Each completes a sentence for the user. */
extern const char *const shortage_effects[];

struct nat_load {
	uint32_t needed, limit; /* the limit is 0 if there is no table */
	enum shortage shortages[PCHLB_NAT_RESOURCES];
};

/* It also sets port_load in the backends of @services, which need not be all. It needs no lock. */
int nat_load_read(const struct balancer *balancer, struct services *services,
		  struct nat_load *load);

static inline double nat_table_load(const struct nat_load *load)
{
	return load->limit ? (double)load->needed / load->limit : 0;
}

#endif
