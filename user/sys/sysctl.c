// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <fcntl.h>
#include <unistd.h>

#include "sysctl.h"
#include "system.h"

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
