// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <unistd.h>

#include "lock.h"
#include "system.h"

#define LONG_WAIT_SECONDS 2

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
