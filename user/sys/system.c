// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <time.h>
#include <unistd.h>

#include "system.h"

#define NEEDS_ROOT "run it as root, or with CAP_SYS_ADMIN and CAP_NET_ADMIN"

struct text error_text(int error)
{
	if (error == EMFILE)
		return text("%s; raise the limit with 'ulimit -n' or LimitNOFILE", strerror(error));
	return text("%s%s", strerror(error), error == EPERM ? "; " NEEDS_ROOT : "");
}

void set_system_failure(const char *format, ...)
{
	int error = errno;
	struct text what;
	va_list args;

	va_start(args, format);
	vsnprintf(what.s, sizeof(what.s), format, args);
	va_end(args);
	set_failure("%s: %s", what.s, error_text(error).s);
}

void close_fd(int *fd)
{
	if (*fd >= 0)
		close(*fd);
	*fd = -1;
}

int read_bpf_info(int fd, void *info, uint32_t size)
{
	return fd < 0 ? -1 : bpf_obj_get_info_by_fd(fd, info, &size);
}

uint32_t program_id_of(int fd)
{
	struct bpf_prog_info info = {};

	return read_bpf_info(fd, &info, sizeof(info)) ? 0 : info.id;
}

bool is_privileged(void)
{
	/* No program has this id, but the kernel checks the privilege first. */
	if (bpf_prog_get_fd_by_id(0) != -EPERM)
		return true;
	set_failure("this command needs privileges; " NEEDS_ROOT);
	return false;
}

/* The kernel ends each update of a map of maps with an RCU grace period. */
int wait_for_packets(void)
{
	int inner __cleanup(close_fd) = bpf_map_create(BPF_MAP_TYPE_ARRAY, NULL, 4, 4, 1, NULL);
	LIBBPF_OPTS(bpf_map_create_opts, options, .inner_map_fd = inner);
	int outer __cleanup(close_fd) =
		bpf_map_create(BPF_MAP_TYPE_ARRAY_OF_MAPS, NULL, 4, 4, 1, &options);
	uint32_t key = 0;

	if (inner < 0 || outer < 0 || bpf_map_update_elem(outer, &key, &inner, BPF_ANY))
		return fail_system("cannot wait for packets in flight");
	return 0;
}

uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * SECOND * NS_PER_MS + now.tv_nsec;
}

static volatile sig_atomic_t interrupted;

static void on_interrupt(int signal)
{
	interrupted = true;
}

void catch_interrupts(void)
{
	struct sigaction action = { .sa_handler = on_interrupt };

	sigaction(SIGINT, &action, NULL);
	sigaction(SIGTERM, &action, NULL);
}

bool was_interrupted(void)
{
	return interrupted;
}
