// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>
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

static int daemon_socket = -1;

/* An abstract socket's name belongs to the network namespace, and goes with its process. */
static int bind_daemon_name(void)
{
	struct sockaddr_un name = { AF_UNIX, "\0pchlb-run" };
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd >= 0 && bind(fd, (struct sockaddr *)&name, sizeof(name)))
		close_fd(&fd);
	return fd;
}

int claim_daemon_name(void)
{
	daemon_socket = bind_daemon_name();
	if (daemon_socket < 0)
		return fail(
			"another 'pchlb run' has this network namespace; send it SIGHUP, or stop it");
	return 0;
}

bool another_daemon_runs(void)
{
	int fd __cleanup(close_fd) = bind_daemon_name();

	return fd < 0 && daemon_socket < 0;
}
