// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "maps.h"

struct bpf_map_info map_info(int fd)
{
	struct bpf_map_info info = {};

	bpf_obj_get_info_by_fd(fd, &info, &(uint32_t){ sizeof(info) });
	return info;
}

int map_open(struct map *map, int fd)
{
	*map = (struct map){ .fd = fd };
	if (!read_bpf_info(fd, &map->info, sizeof(map->info)))
		return 0;
	set_system_failure("cannot open a map");
	close_fd(&map->fd);
	return -1;
}

int maps_add(struct maps *maps, int fd)
{
	if (maps->count == MAX_MAPS) {
		close_fd(&fd);
		return fail("the programs have more than %d maps", MAX_MAPS);
	}
	if (map_open(&maps->items[maps->count], fd))
		return -1;
	maps->count++;
	return 0;
}

int maps_of_program(struct maps *maps, uint32_t program_id, const char *only)
{
	int fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(program_id);
	uint32_t ids[MAX_MAPS] = {};
	struct bpf_prog_info info = { .nr_map_ids = MAX_MAPS, .map_ids = (uintptr_t)ids };

	if (read_bpf_info(fd, &info, sizeof(info)))
		return fail_system("cannot open program %u", program_id);
	for_each(id, ids, min(info.nr_map_ids, MAX_MAPS)) {
		if (maps_add(maps, bpf_map_get_fd_by_id(*id)))
			return -1;
		if (only && strcmp(maps->items[maps->count - 1].info.name, only) != 0)
			close_fd(&maps->items[--maps->count].fd);
	}
	return 0;
}

const struct map *maps_find(const struct maps *maps, const char *name)
{
	for_each(map, maps->items, maps->count)
		if (!strcmp(map->info.name, name))
			return map;
	return NULL;
}

int maps_fd(const struct maps *maps, const char *name)
{
	const struct map *map = maps_find(maps, name);

	return map ? map->fd : -1;
}

int maps_share(struct maps *maps, const struct maps *from, const char *name)
{
	return maps_add(maps, fcntl(maps_fd(from, name), F_DUPFD_CLOEXEC, 0));
}

int maps_share_all(struct maps *maps, const struct maps *from)
{
	for_each(map, from->items, from->count)
		if (maps_share(maps, from, map->info.name))
			return -1;
	return 0;
}

void maps_close(struct maps *maps)
{
	for_each(program, maps->programs, maps->program_count)
		close(program->fd);
	while (maps->count)
		close(maps->items[--maps->count].fd);
	free(maps->programs);
	maps->programs = NULL;
	maps->program_count = 0;
}

size_t map_bytes(const struct map *map)
{
	return (size_t)map->info.max_entries * map->info.value_size;
}

void *map_into_memory(const struct map *map, bool writable)
{
	void *memory = mmap(NULL, map_bytes(map), PROT_READ | (writable ? PROT_WRITE : 0),
			    MAP_SHARED, map->fd, 0);

	if (memory != MAP_FAILED)
		return memory;
	set_system_failure("cannot map %s", map->info.name);
	return NULL;
}

void *map_memory(const struct maps *maps, const char *name, bool writable)
{
	const struct map *map = maps_find(maps, name);

	if (map)
		return map_into_memory(map, writable);
	set_failure("there is no map %s", name);
	return NULL;
}

void unmap_memory(const struct maps *maps, const char *name, void *memory)
{
	if (memory)
		munmap(memory, map_bytes(maps_find(maps, name)));
}

void *map_read_per_cpu(int fd, uint32_t key, size_t size, size_t *cpus)
{
	void *values;

	*cpus = max(libbpf_num_possible_cpus(), 0);
	values = allocate(*cpus, size);
	if (*cpus && !bpf_map_lookup_elem(fd, &key, values))
		return values;
	set_system_failure("cannot read the counters");
	free(values);
	return NULL;
}

int map_sum(int fd, uint32_t key, void *sum, size_t size)
{
	size_t cpus, words = size / sizeof(uint64_t);
	uint64_t *values __free = map_read_per_cpu(fd, key, size, &cpus);

	memset(sum, 0, size);
	if (!values)
		return -1;
	for (size_t i = 0; i < cpus * words; i++)
		((uint64_t *)sum)[i % words] += values[i];
	return 0;
}
