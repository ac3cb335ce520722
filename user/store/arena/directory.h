/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The hash table that leads to the blocks. layout.h describes it. */
#ifndef PCHLB_STORE_ARENA_DIRECTORY_H
#define PCHLB_STORE_ARENA_DIRECTORY_H

#include "block.h"

struct entry {
	struct service_key key;
	const union pchlb_line *block;
};

/* All services, sorted by key. */
struct entries {
	struct entry *items;
	size_t count;
};

struct entries directory_list(const struct balancer *balancer);
void entries_free(struct entries *entries);

/* The bucket of the service with exactly this key, or NULL. */
uint32_t *directory_bucket(const struct balancer *balancer, const struct service_key *key);

static inline const union pchlb_line *bucket_block(const struct balancer *balancer, uint32_t bucket)
{
	return &balancer->arena[bucket & PCHLB_ID_MASK];
}

/* Whether one block can take another's bucket without changing its VIP's own entry. */
bool directory_is_unaffected(const union pchlb_line *before, const union pchlb_line *after);

uint32_t directory_lines(const struct entries *entries);
/* Writes a directory at @line for blocks that are in the arena, and returns its root. */
uint64_t directory_write(struct balancer *balancer, uint32_t line, const struct entries *entries);
/* Makes packets use the directory that directory_write() has made of @entries. */
void directory_publish(struct balancer *balancer, uint64_t root, const struct entries *entries);

#endif
