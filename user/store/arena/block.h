/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service as a block of the arena. A block can be moved by copying it and setting its line. */
#ifndef PCHLB_STORE_ARENA_BLOCK_H
#define PCHLB_STORE_ARENA_BLOCK_H

#include "model/placement/table.h"
#include "store/core/clock.h"

/* What the balancer's limits count. */
struct usage {
	uint64_t services, backends, slots;
	uint64_t reserve; /* see block_reserve() */
};

/* A block in ordinary memory, on its way into the arena. */
struct block {
	union pchlb_line *lines;
	uint32_t count;
};

/* The backends must have their ids. */
struct block block_encode(const struct balancer *balancer, const struct service *service,
			  const struct clock *clock);
struct service block_decode(const struct balancer *balancer, const union pchlb_line *block);

struct service_key block_key(const union pchlb_line *block);
uint32_t block_lines(const union pchlb_line *block);
void block_add_usage(const union pchlb_line *block, struct usage *usage);
/* The bytes that a service's marks or past tables may come to take. */
uint64_t block_reserve(enum pchlb_flows flows, uint64_t slots);
/* Sets the bit of each id that the block holds. */
void block_collect_ids(const union pchlb_line *block, uint64_t *bitmap);

#endif
