/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The BPF objects built into the command, and the maps of programs that are already loaded. */
#ifndef PCHLB_KERNEL_OBJECT_H
#define PCHLB_KERNEL_OBJECT_H

#include <bpf/libbpf.h>

#include "hooks.h"
#include "system.h"

#define MAX_MAPS 32

/* The maps of one balancer or agent. It holds them open. */
struct maps {
	struct map {
		struct bpf_map_info info;
		int fd;
	} items[MAX_MAPS];
	size_t count;
};

int maps_of_program(struct maps *maps, uint32_t program_id);
/* NULL if there is no such map. */
const struct map *maps_find(const struct maps *maps, const char *name);
/* -1 if there is no such map. */
int maps_fd(const struct maps *maps, const char *name);
/* Adds the map called @name in @from to @maps. */
int maps_share(struct maps *maps, const struct maps *from, const char *name);
/* @names ends with NULL. */
int maps_share_except(struct maps *maps, const struct maps *from, const char *const *names);
void maps_close(struct maps *maps);

/* Maps all of an array into memory. Returns NULL on failure. */
void *map_memory(const struct maps *maps, const char *name, bool writable);
void unmap_memory(const struct maps *maps, const char *name, void *memory);

/* Ends with a row that has no name. */
struct map_size {
	const char *name;
	uint32_t entries;
	uint32_t value_size; /* or 0 to leave it */
	const void *value; /* of a map of constants */
};

/*
 * Loads the program for @role at @hook and returns its descriptor. It uses the maps in @maps,
 * and adds those that are missing, at the given sizes or else the default ones.
 */
int program_load(enum role role, enum hook hook, struct maps *maps, const struct map_size *sizes);

/* Only adds the maps. */
int maps_create(enum role role, struct maps *maps, const struct map_size *sizes);

/* Reads element @key of a per-CPU array of 64-bit counters, and adds up the CPUs. */
int map_sum(int fd, uint32_t key, void *sum, size_t size);

#endif
