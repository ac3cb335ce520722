// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/file.h>
#include <time.h>
#include <unistd.h>

#include "system.h"

#define NEEDS_ROOT "run it as root, or with CAP_SYS_ADMIN and CAP_NET_ADMIN"
#define LONG_WAIT_SECONDS 2

struct text error_text(int error)
{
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

bool is_privileged(void)
{
	/* No program has this id, but the kernel checks the privilege first. */
	if (bpf_prog_get_fd_by_id(0) != -EPERM)
		return true;
	set_failure("this command needs privileges; " NEEDS_ROOT);
	return false;
}

static void on_long_wait(int signal)
{
	static const char line[] = "pchlb: waiting for the lock on this network namespace; "
				   "'lslocks' shows who holds it\n";

	if (write(STDERR_FILENO, line, sizeof(line) - 1) < 0)
		return;
}

int lock_namespace(bool exclusive)
{
	int fd = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC), result;

	if (fd < 0)
		return fail_system("cannot open /proc/self/ns/net");
	signal(SIGALRM, on_long_wait);
	alarm(LONG_WAIT_SECONDS);
	result = TEMP_FAILURE_RETRY(flock(fd, exclusive ? LOCK_EX : LOCK_SH));
	alarm(0);
	if (result) {
		set_system_failure("cannot lock the network namespace");
		close_fd(&fd);
	}
	return fd;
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

static int sysctl_open(const char *name, int flags)
{
	return open(text("/proc/sys/net/%s", name).s, flags | O_CLOEXEC);
}

void sysctl_read_pair(const char *name, long *first, long *second)
{
	int fd __cleanup(close_fd) = sysctl_open(name, O_RDONLY);
	char value[32] = {}, *rest;

	*first = *second = -1;
	if (fd < 0 || read(fd, value, sizeof(value) - 1) < 1)
		return;
	*first = strtol(value, &rest, 10);
	*second = strtol(rest, NULL, 10);
}

long sysctl_read(const char *name)
{
	long value, unused;

	sysctl_read_pair(name, &value, &unused);
	return value;
}

int sysctl_write(const char *name, long value)
{
	int fd __cleanup(close_fd) = sysctl_open(name, O_WRONLY);

	if (fd < 0 || dprintf(fd, "%ld\n", value) < 0)
		return fail_system("cannot set the sysctl net/%s to %ld", name, value);
	return 0;
}
