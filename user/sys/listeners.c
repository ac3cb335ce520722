// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <glob.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/inet_diag.h>
#include <linux/sock_diag.h>

#include "listeners.h"
#include "netlink.h"
#include "system.h"

static void on_socket(const struct nlmsghdr *reply, void *data)
{
	const struct inet_diag_msg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[INET_DIAG_SKV6ONLY + 1];
	struct listeners *listeners = data;
	struct listener *listener = append(listeners->items, listeners->count);
	bool v4;

	reply_attrs(reply, sizeof(*header), attrs);
	listener->at.addr =
		addr_from_bytes(header->id.idiag_src, header->idiag_family == AF_INET ? 4 : 16);
	listener->at.port = ntohs(header->id.idiag_sport);
	listener->proto = header->idiag_state == TCP_LISTEN ? IPPROTO_TCP : IPPROTO_UDP;
	listener->inode = header->idiag_inode;
	v4 = pchlb_addr_is_v4(&listener->at.addr);
	listener->is_wildcard =
		v4 ? !listener->at.addr.words[3] : !pchlb_addr_is_set(&listener->at.addr);
	listener->takes[v4] = true;
	if (listener->is_wildcard && attrs[INET_DIAG_SKV6ONLY] &&
	    !mnl_attr_get_u8(attrs[INET_DIAG_SKV6ONLY]))
		listener->takes[true] = true;
}

static int read_some(struct listeners *listeners, uint8_t family, uint8_t proto, int state)
{
	struct request request;
	struct inet_diag_req_v2 *header =
		request_start(&request, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, sizeof(*header));

	*header = (struct inet_diag_req_v2){ family, proto, .idiag_states = 1U << state };
	request.protocol = NETLINK_SOCK_DIAG;
	if (request_send(&request, on_socket, listeners))
		return fail_in("cannot list the %s sockets", proto_name(proto));
	return 0;
}

int listeners_read(struct listeners *listeners)
{
	static const uint8_t families[] = { AF_INET, AF_INET6 };

	for_each(family, families, ARRAY_SIZE(families))
		if (read_some(listeners, *family, IPPROTO_TCP, TCP_LISTEN) ||
		    read_some(listeners, *family, IPPROTO_UDP, TCP_CLOSE))
			return -1;
	return 0;
}

void listeners_free(struct listeners *listeners)
{
	free(listeners->items);
}

/* Returns a copy of the descriptor at @path, which is /proc/PID/fd/FD, if that is the socket; or
 * -1. */
static int copy_if_socket(const char *path, uint32_t inode)
{
	int process __cleanup(close_fd) = -1;
	struct text target = {};
	struct stat status;
	int copy;

	if (readlink(path, target.s, sizeof(target.s) - 1) < 0 ||
	    strcmp(target.s, text("socket:[%u]", inode).s) != 0)
		return -1;
	process = (int)syscall(SYS_pidfd_open, strtol(path + strlen("/proc/"), NULL, 10), 0);
	copy = (int)syscall(SYS_pidfd_getfd, process, strtol(strrchr(path, '/') + 1, NULL, 10), 0);
	/* The process may have given the number to another file meanwhile. */
	if (copy >= 0 && (fstat(copy, &status) || status.st_ino != inode))
		close_fd(&copy);
	return copy;
}

static int copy_socket(uint32_t inode)
{
	glob_t paths = {};
	int copy = -1;

	glob("/proc/[0-9]*/fd/*", GLOB_NOSORT, NULL, &paths);
	for (size_t i = 0; i < paths.gl_pathc && copy < 0; i++)
		copy = copy_if_socket(paths.gl_pathv[i], inode);
	globfree(&paths);
	return copy;
}

/* Netlink does not tell these options, so they are read from the socket itself. */
int listener_learns_destination(const struct listener *listener, bool v4)
{
	static const struct {
		int level, name;
	} options[] = {
		{ IPPROTO_IP, IP_PKTINFO },
		{ IPPROTO_IP, IP_RECVORIGDSTADDR },
		/* An IPv6 socket may use these for its IPv4 clients too. */
		{ IPPROTO_IPV6, IPV6_RECVPKTINFO },
		{ IPPROTO_IPV6, IPV6_2292PKTINFO },
		{ IPPROTO_IPV6, IPV6_RECVORIGDSTADDR },
	};
	int fd __cleanup(close_fd) = copy_socket(listener->inode);

	if (fd < 0)
		return -1;
	for_each(option, options, ARRAY_SIZE(options)) {
		int is_on = 0;
		socklen_t len = sizeof(is_on);

		if ((v4 || option->level == IPPROTO_IPV6) &&
		    !getsockopt(fd, option->level, option->name, &is_on, &len) && is_on)
			return true;
	}
	return false;
}
