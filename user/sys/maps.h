/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The maps of programs that are loaded. */
#ifndef PCHLB_SYS_MAPS_H
#define PCHLB_SYS_MAPS_H

#include <bpf/libbpf.h>

#include "system.h"

#define MAX_MAPS 32

struct map {
	struct bpf_map_info info;
	int fd;
};

/* The maps of one balancer or agent. It holds them open. */
struct maps {
	struct map items[MAX_MAPS];
	size_t count;

	/* What this process has loaded with them. Loading is most of an attach's time. */
	struct loaded {
		const char *name;
		int fd;
	} *programs;
	size_t program_count;
};

/* All zeros if @fd is not a map. */
struct bpf_map_info map_info(int fd);
/* Both take @fd over. */
int map_open(struct map *map, int fd);
int maps_add(struct maps *maps, int fd);
/* Unless @only is NULL, it keeps just the map with that name, which saves descriptors. */
int maps_of_program(struct maps *maps, uint32_t program_id, const char *only);
/* NULL if there is no such map. */
const struct map *maps_find(const struct maps *maps, const char *name);
/* -1 if there is no such map. */
int maps_fd(const struct maps *maps, const char *name);
/* Adds the map called @name in @from to @maps. */
int maps_share(struct maps *maps, const struct maps *from, const char *name);
int maps_share_all(struct maps *maps, const struct maps *from);
void maps_close(struct maps *maps);

size_t map_bytes(const struct map *map);
/* Both map all of an array into memory, and return NULL on failure. */
void *map_into_memory(const struct map *map, bool writable);
void *map_memory(const struct maps *maps, const char *name, bool writable);
void unmap_memory(const struct maps *maps, const char *name, void *memory);

/* Returns element @key of a per-CPU array, once for each CPU, or NULL. The caller frees it. */
void *map_read_per_cpu(int fd, uint32_t key, size_t size, size_t *cpus);
/* Reads element @key of a per-CPU array of 64-bit counters, and adds up the CPUs. */
int map_sum(int fd, uint32_t key, void *sum, size_t size);

#endif
