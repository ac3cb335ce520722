/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The large maps, which are made when a service first needs them and put into their holders. */
#ifndef PCHLB_STORE_CORE_HELD_H
#define PCHLB_STORE_CORE_HELD_H

#include "balancer.h"
#include "model/placement/plan.h"

enum held_kind {
	HELD_FLOWS, /* plus an enum pchlb_flow_table */
	HELD_CLIENTS6 = HELD_FLOWS + PCHLB_FLOW_TABLES, /* the same */
	HELD_VIPS = HELD_CLIENTS6 + PCHLB_FLOW_TABLES, /* the same */
	HELD_NATS = HELD_VIPS + PCHLB_FLOW_TABLES,
	HELD_NAT_INDEX,
	HELD_NAT_HINTS,
	HELD_TALLIES,
	HELD_STUBS, /* plus an enum pchlb_stub_table */
};

/* An array of one of those kinds, in memory. It has no elements if no service has needed it. */
struct held {
	void *memory;
	size_t bytes, element_bytes;
	uint32_t map_id;
};

/* Sets *fd, which is -1 if there is no such map. */
int held_find(const struct balancer *balancer, enum held_kind kind, int *fd);
/* Translations and their hints come in chunks. Any other kind has only chunk 0. */
int held_open(struct held *held, const struct balancer *balancer, enum held_kind kind,
	      uint32_t chunk, bool writable);
void held_close(struct held *held);

/* Returns the descriptor of a new map, or -1. */
int held_make(enum held_kind kind, const struct pchlb_limits *limits);
/* The same for a chunk of translations or of hints, which goes with the chunk @translations. */
int held_make_chunk(enum held_kind kind, int translations);
/* The translations in a chunk, or 0 if there is none. */
uint32_t held_chunk_size(const struct balancer *balancer);
/* Puts a map into its holder, so many places after the first of its kind. */
int held_put(struct balancer *balancer, enum held_kind kind, uint32_t offset, int fd);
/* Adds chunks until there is room for so many translations. */
int held_provide_chunks(struct balancer *balancer, uint32_t translations);
/* Makes the maps that @plan needs and the balancer lacks. */
int held_provide(struct balancer *balancer, const struct plan *plan);
/* Makes one flow table, with the arrays of addresses that @service needs beside it. */
int held_provide_table(struct balancer *balancer, enum pchlb_flow_table table,
		       const struct service *service);
/* Gives @to the very maps of a kind that @from has. Both must expect them to have one size. */
int held_share(struct balancer *to, const struct balancer *from, enum held_kind kind);

#endif
