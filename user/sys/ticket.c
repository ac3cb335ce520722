// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "system.h"
#include "ticket.h"

#define PREFIX "pchlb_"
#define KIND_AT (sizeof(PREFIX) - 1)
#define CANNOT_LOOK "cannot look for other pchlb processes"
#define SHORTEST_PAUSE_US 100
#define LONGEST_PAUSE_US 10000

/* The kernel allows this flag only with CAP_SYS_ADMIN, even where any user may make maps. */
#define PROOF BPF_F_ZERO_SEED

enum element {
	PULSE,
	REVOKED,
	NOTE,
	ELEMENTS,
};

static int make_name(char name[BPF_OBJ_NAME_LEN], char kind)
{
	struct stat namespace;

	if (stat("/proc/self/ns/net", &namespace))
		return fail_system("cannot open /proc/self/ns/net");
	snprintf(name, BPF_OBJ_NAME_LEN, PREFIX "%c%08x", kind, (uint32_t)namespace.st_ino);
	return 0;
}

int ticket_take(const char *kind, uint32_t *id)
{
	struct bpf_map_info info = {};
	union bpf_attr attr;
	int fd;

	memset(&attr, 0, sizeof(attr));
	attr.map_type = BPF_MAP_TYPE_HASH;
	attr.key_size = sizeof(uint8_t);
	attr.value_size = sizeof(int);
	attr.max_entries = ELEMENTS;
	attr.map_flags = PROOF;
	if (make_name(attr.map_name, *kind))
		return -1;
	/* libbpf would first load a program as a probe, and leave the name out if that failed. */
	fd = (int)syscall(SYS_bpf, BPF_MAP_CREATE, &attr, sizeof(attr));
	if (read_bpf_info(fd, &info, sizeof(info))) {
		set_system_failure("cannot lock the network namespace");
		close_fd(&fd);
		return -1;
	}
	*id = info.id;
	return fd;
}

/* Whether the map is a ticket with @name, but for its kind, which must be one of @kinds. */
static int is_ticket(uint32_t id, const char *kinds, char *name)
{
	int fd __cleanup(close_fd) = bpf_map_get_fd_by_id(id);
	struct bpf_map_info info = {};

	/* A security module may hide the maps of other programs. */
	if (fd < 0 && (errno == ENOENT || errno == EACCES))
		return 0;
	if (read_bpf_info(fd, &info, sizeof(info)))
		return fail_system(CANNOT_LOOK);
	name[KIND_AT] = info.name[KIND_AT];
	return info.type == BPF_MAP_TYPE_HASH && info.map_flags & PROOF &&
	       !memcmp(info.name, name, sizeof(info.name)) && strchr(kinds, name[KIND_AT]);
}

/* The same as ticket_next(), without going round. */
static int next_below(const char *kinds, uint32_t *id, uint32_t end)
{
	char name[BPF_OBJ_NAME_LEN];
	int found = 0;

	if (make_name(name, *kinds))
		return -1;
	while (!found && *id + 1 < end) {
		if (bpf_map_get_next_id(*id, id))
			return errno == ENOENT ? 0 : fail_system(CANNOT_LOOK);
		found = *id < end ? is_ticket(*id, kinds, name) : 0;
	}
	return found;
}

int ticket_next(const char *kinds, uint32_t *id, uint32_t end)
{
	if (*id >= end) {
		int found = next_below(kinds, id, TICKET_IDS - 1);

		if (found)
			return found;
		*id = 0;
	}
	return next_below(kinds, id, end);
}

static int read_element(int ticket, uint8_t element)
{
	int value = 0;

	return ticket < 0 || bpf_map_lookup_elem(ticket, &element, &value) ? -1 : value;
}

static int write_element(int ticket, uint8_t element, int value)
{
	return ticket < 0 ? -1 : bpf_map_update_elem(ticket, &element, &value, BPF_ANY);
}

bool ticket_beat(int ticket)
{
	static uint16_t beats;

	write_element(ticket, PULSE, ++beats);
	return read_element(ticket, REVOKED) < 0;
}

int ticket_pulse(uint32_t id)
{
	int fd __cleanup(close_fd) = bpf_map_get_fd_by_id(id);

	return read_element(fd, PULSE);
}

void ticket_revoke(uint32_t id)
{
	int fd __cleanup(close_fd) = bpf_map_get_fd_by_id(id);

	write_element(fd, REVOKED, true);
}

bool ticket_is_revoked(uint32_t id)
{
	int fd __cleanup(close_fd) = bpf_map_get_fd_by_id(id);

	return read_element(fd, REVOKED) >= 0;
}

int ticket_put_note(int ticket, int note)
{
	return write_element(ticket, NOTE, note) ? fail_system("cannot write to a BPF map") : 0;
}

int ticket_note(uint32_t id)
{
	int fd __cleanup(close_fd) = bpf_map_get_fd_by_id(id);

	return read_element(fd, NOTE);
}

/* It does not open the map, because that would keep the ticket alive. */
static bool is_gone(uint32_t id)
{
	uint32_t next;

	return bpf_map_get_next_id(id - 1, &next) ? errno == ENOENT : next != id;
}

bool ticket_wait(uint32_t id, uint32_t ms)
{
	for (uint64_t waited = 0; !is_gone(id);) {
		uint32_t pause = min(SHORTEST_PAUSE_US + waited / 16, LONGEST_PAUSE_US);

		if (waited >= ms * 1000ULL)
			return false;
		usleep(pause);
		waited += pause;
	}
	return true;
}
