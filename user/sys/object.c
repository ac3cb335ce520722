// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <bpf/bpf.h>
#include <fcntl.h>

#include "abi/agent.h"
#include "abi/layout.h"
#include "object.h"

#include "agent.skel.h"
#include "pchlb.skel.h"

#define LOG_SIZE (1 << 24)
#define LOG_TAIL 1500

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

static int explain_refusal(const char *name, char *log)
{
	size_t len = strlen(log);

	/* The kernel takes a descriptor for a program only after the verifier has passed it. */
	if (!len || errno == EMFILE || errno == ENFILE)
		return fail_system("cannot load %s (%s)", name, complaint.s);
	if (len > LOG_TAIL)
		log = strchrnul(log + len - LOG_TAIL, '\n');
	/* A failure is one line. */
	for (char *end = log; (end = strchr(end, '\n'));)
		*end = '|';
	return fail("this kernel rejects %s; pchlb needs Linux 6.1 or later. "
		    "The verifier's log ends: %s",
		    name, log);
}

/* The compiler's own constants belong to one build, so a later release must never share them. */
static bool holds_literals(const struct bpf_map *map)
{
	return strstr(bpf_map__name(map), ".rodata") &&
	       strcmp(bpf_map__name(map), PCHLB_BOUNDS_MAP) != 0;
}

static int set_size(struct bpf_map *map, const struct map_size *size)
{
	/* Not through bpf_map__inner_map(), whose result crashes the setters of libbpf 1.1. */
	if (bpf_map__type(map) == BPF_MAP_TYPE_ARRAY_OF_MAPS)
		return bpf_map__set_inner_map_fd(map, size->inner_like);
	bpf_map__set_max_entries(map, size->entries);
	if (size->value)
		return bpf_map__set_initial_value(map, size->value, size->value_size);
	return size->value_size ? bpf_map__set_value_size(map, size->value_size) : 0;
}

static int share_maps(struct bpf_object *object, const struct maps *maps,
		      const struct map_size *sizes)
{
	struct bpf_map *map;

	for (; sizes && sizes->name; sizes++)
		if (set_size(bpf_object__find_map_by_name(object, sizes->name), sizes))
			return fail_system("cannot size the map %s", sizes->name);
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
		return fail_system("cannot open the built-in programs");
	fd = share_maps(object, maps, sizes) ? -1 : load(object, name, maps);
	bpf_object__close(object);
	return fd;
}

int program_load(enum role role, enum hook hook, struct maps *maps)
{
	const char *name = program_name(role, hook);
	int fd;

	for_each(program, maps->programs, maps->program_count)
		if (!strcmp(program->name, name))
			return program->fd;
	fd = open_and_load(role, name, maps, NULL);
	if (fd >= 0)
		*append(maps->programs, maps->program_count) = (struct loaded){ name, fd };
	return fd;
}

int maps_create(struct maps *maps, const struct map_size *sizes)
{
	return open_and_load(ROLE_BALANCER, NULL, maps, sizes);
}
