// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "agent.h"
#include "layout.h"
#include "object.h"

#include "agent.skel.h"
#include "pchlb.skel.h"

#define LOG_SIZE (1 << 24)
#define LOG_TAIL 1500

/* Takes @fd over. */
static int maps_add(struct maps *maps, int fd)
{
	struct map map = { .fd = fd };
	__u32 len = sizeof(map.info);

	if (fd < 0 || maps->count == MAX_MAPS || bpf_obj_get_info_by_fd(fd, &map.info, &len)) {
		set_system_failure("cannot open a map");
		close_fd(&fd);
		return -1;
	}
	maps->items[maps->count++] = map;
	return 0;
}

int maps_of_program(struct maps *maps, uint32_t program_id)
{
	int fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(program_id);
	uint32_t ids[MAX_MAPS] = {};
	struct bpf_prog_info info = { .nr_map_ids = MAX_MAPS, .map_ids = (uintptr_t)ids };
	__u32 len = sizeof(info);

	if (fd < 0 || bpf_obj_get_info_by_fd(fd, &info, &len))
		return fail_system("cannot open program %u", program_id);
	for_each(id, ids, min(info.nr_map_ids, MAX_MAPS))
		if (maps_add(maps, bpf_map_get_fd_by_id(*id)))
			return -1;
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

int maps_share_except(struct maps *maps, const struct maps *from, const char *const *names)
{
	for_each(map, from->items, from->count)
		if (parse_name(map->info.name, names) < 0 && maps_share(maps, from, map->info.name))
			return -1;
	return 0;
}

void maps_close(struct maps *maps)
{
	for_each(map, maps->items, maps->count)
		close(map->fd);
	maps->count = 0;
}

static size_t map_bytes(const struct map *map)
{
	return (size_t)map->info.max_entries * map->info.value_size;
}

void *map_memory(const struct maps *maps, const char *name, bool writable)
{
	const struct map *map = maps_find(maps, name);
	void *memory = MAP_FAILED;

	errno = ENOENT;
	if (map)
		memory = mmap(NULL, map_bytes(map), PROT_READ | (writable ? PROT_WRITE : 0),
			      MAP_SHARED, map->fd, 0);
	if (memory != MAP_FAILED)
		return memory;
	set_system_failure("cannot map %s", name);
	return NULL;
}

void unmap_memory(const struct maps *maps, const char *name, void *memory)
{
	if (memory)
		munmap(memory, map_bytes(maps_find(maps, name)));
}

int map_sum(int fd, uint32_t key, void *sum, size_t size)
{
	size_t cpus = max(libbpf_num_possible_cpus(), 0), words = size / sizeof(uint64_t);
	uint64_t *values __free = allocate(cpus, size);

	memset(sum, 0, size);
	if (!cpus || bpf_map_lookup_elem(fd, &key, values))
		return fail_system("cannot read the counters");
	for (size_t i = 0; i < cpus * words; i++)
		((uint64_t *)sum)[i % words] += values[i];
	return 0;
}

/* libbpf's first complaint is the cause, and the rest are its consequences. */
static struct text complaint;

static int on_libbpf_message(enum libbpf_print_level level, const char *format, va_list args)
{
	if (level == LIBBPF_WARN && !complaint.s[0]) {
		vsnprintf(complaint.s, sizeof(complaint.s), format, args);
		complaint.s[strcspn(complaint.s, "\n")] = '\0';
	}
	return 0;
}

static int explain_refusal(const char *name, const char *log)
{
	size_t len = strlen(log);

	if (!len)
		return fail_system("cannot load %s (%s)", name, complaint.s);
	if (len > LOG_TAIL)
		log = strchrnul(log + len - LOG_TAIL, '\n');
	return fail("this kernel rejects %s; pchlb needs Linux 6.1 or later. "
		    "The verifier's log ends:\n%s",
		    name, log + (*log == '\n'));
}

/* The compiler's own constants belong to one build, so a later release must never share them. */
static bool holds_literals(const struct bpf_map *map)
{
	return bpf_map__is_internal(map) && bpf_map__name(map)[0] != '.';
}

static int share_maps(struct bpf_object *object, const struct maps *maps,
		      const struct map_size *sizes)
{
	struct bpf_map *map;

	for (; sizes && sizes->name; sizes++) {
		map = bpf_object__find_map_by_name(object, sizes->name);
		bpf_map__set_max_entries(map, sizes->entries);
		if (sizes->value ?
			    bpf_map__set_initial_value(map, sizes->value, sizes->value_size) :
			    sizes->value_size && bpf_map__set_value_size(map, sizes->value_size))
			return fail_system("cannot size the map %s", sizes->name);
	}
	bpf_object__for_each_map(map, object) {
		int fd = maps_fd(maps, bpf_map__name(map));

		if (fd >= 0 && !holds_literals(map) && bpf_map__reuse_fd(map, fd))
			return fail_system("cannot share the map %s", bpf_map__name(map));
	}
	return 0;
}

/* Binding lets the next command find even a map that this program never refers to. */
static int keep_maps(struct bpf_object *object, int program_fd, struct maps *maps)
{
	struct bpf_map *map;

	bpf_object__for_each_map(map, object) {
		if (program_fd >= 0 && bpf_prog_bind_map(program_fd, bpf_map__fd(map), NULL))
			return fail_system("cannot bind the map %s", bpf_map__name(map));
		if (!maps_find(maps, bpf_map__name(map)) &&
		    maps_add(maps, fcntl(bpf_map__fd(map), F_DUPFD_CLOEXEC, 0)))
			return -1;
	}
	return 0;
}

/* With no @name, it makes the maps alone and returns 0. */
static int load(struct bpf_object *object, const char *name, struct maps *maps)
{
	struct bpf_program *program,
		*wanted = name ? bpf_object__find_program_by_name(object, name) : NULL;
	char *log __free = allocate(LOG_SIZE, 1);
	int fd;

	bpf_object__for_each_program(program, object)
		bpf_program__set_autoload(program, program == wanted);
	if (wanted)
		bpf_program__set_log_buf(wanted, log, LOG_SIZE);
	if (bpf_object__load(object))
		return explain_refusal(name ?: "the maps", log);
	if (!wanted)
		return keep_maps(object, -1, maps);
	if (keep_maps(object, bpf_program__fd(wanted), maps))
		return -1;
	fd = fcntl(bpf_program__fd(wanted), F_DUPFD_CLOEXEC, 0);
	return fd < 0 ? fail_system("cannot keep %s", name) : fd;
}

static int open_and_load(enum role role, const char *name, struct maps *maps,
			 const struct map_size *sizes)
{
	size_t size;
	const void *elf =
		role == ROLE_AGENT ? agent_bpf__elf_bytes(&size) : pchlb_bpf__elf_bytes(&size);
	LIBBPF_OPTS(bpf_object_open_opts, options, .object_name = "pchlb");
	struct bpf_object *object;
	int fd;

	complaint.s[0] = '\0';
	libbpf_set_print(on_libbpf_message);
	object = bpf_object__open_mem(elf, size, &options);
	if (!object)
		return fail("cannot open the built-in programs: %s", complaint.s);
	fd = share_maps(object, maps, sizes) ?: load(object, name, maps);
	bpf_object__close(object);
	return fd;
}

int program_load(enum role role, enum hook hook, struct maps *maps, const struct map_size *sizes)
{
	return open_and_load(role, program_name(role, hook), maps, sizes);
}

int maps_create(enum role role, struct maps *maps, const struct map_size *sizes)
{
	return open_and_load(role, NULL, maps, sizes);
}
