// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Preloaded into the command, kills it just before its message number $DIE_AT_SEND. A request that
 * only reads from rtnetlink changes nothing, so it does not count.
 */
#include <linux/rtnetlink.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int option_of(int fd, int name)
{
	int value = -1;

	getsockopt(fd, SOL_SOCKET, name, &value, &(socklen_t){ sizeof(value) });
	return value;
}

/* Each kind of object has four types of message, in the same order. */
static bool only_reads(int fd, const struct nlmsghdr *message)
{
	return option_of(fd, SO_DOMAIN) == AF_NETLINK &&
	       option_of(fd, SO_PROTOCOL) == NETLINK_ROUTE &&
	       message->nlmsg_type % 4 == RTM_GETLINK % 4;
}

static ssize_t send_or_die(int fd, const void *data, size_t len, int flags, const void *to,
			   socklen_t to_len)
{
	static long count;

	if (!only_reads(fd, data) && ++count == strtol(getenv("DIE_AT_SEND") ?: "0", NULL, 10))
		raise(SIGKILL);
	return syscall(SYS_sendto, fd, data, len, flags, to, to_len);
}

ssize_t sendto(int fd, const void *data, size_t len, int flags, __CONST_SOCKADDR_ARG to,
	       socklen_t to_len)
{
	return send_or_die(fd, data, len, flags, to.__sockaddr__, to_len);
}

ssize_t send(int fd, const void *data, size_t len, int flags)
{
	return send_or_die(fd, data, len, flags, NULL, 0);
}
