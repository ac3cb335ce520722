// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <limits.h>
#include <linux/rtnetlink.h>
#include <sys/socket.h>

#include "deletions.h"
#include "system.h"

/* A healthy host may have so long and busy a list that no reading of it is undisturbed. */
#define FEW_TRIES 5
#define ALWAYS INT_MAX

#define GROUP(name) (1U << (RTNLGRP_##name - 1))

static const struct list {
	uint16_t dump, deletion;
	uint32_t groups;
	int tries;
} lists[] = {
	{ RTM_GETLINK, RTM_DELLINK, GROUP(LINK), ALWAYS },
	/* The next two are listed link by link, so a link that goes shifts them too. */
	{ RTM_GETQDISC, RTM_DELQDISC, GROUP(LINK) | GROUP(TC), ALWAYS },
	{ RTM_GETADDR, RTM_DELADDR, GROUP(LINK) | GROUP(IPV4_IFADDR) | GROUP(IPV6_IFADDR), ALWAYS },
	{ RTM_GETRULE, RTM_DELRULE, GROUP(IPV4_RULE) | GROUP(IPV6_RULE), ALWAYS },
	{ RTM_GETTFILTER, RTM_DELTFILTER, GROUP(TC), FEW_TRIES },
	{ RTM_GETROUTE, RTM_DELROUTE, GROUP(IPV4_ROUTE) | GROUP(IPV6_ROUTE), FEW_TRIES },
	{ RTM_GETNEIGH, RTM_DELNEIGH, GROUP(NEIGH), FEW_TRIES },
};

static const struct list *list_of(uint16_t dump)
{
	static const struct list unknown;

	for_each(list, lists, ARRAY_SIZE(lists))
		if (list->dump == dump)
			return list;
	return &unknown;
}

int deletions_watch(uint16_t dump)
{
	struct sockaddr_nl address = { AF_NETLINK, .nl_groups = list_of(dump)->groups };
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);

	if (fd >= 0 && bind(fd, (struct sockaddr *)&address, sizeof(address)))
		close_fd(&fd);
	return fd;
}

bool deletions_seen(int fd, uint16_t dump)
{
	struct nlmsghdr header; /* the rest of each announcement is discarded */

	while (recv(fd, &header, sizeof(header), 0) > 0)
		if (header.nlmsg_type == list_of(dump)->deletion ||
		    header.nlmsg_type == RTM_DELLINK)
			return true;
	/* Any other error means that announcements were lost. */
	return errno != EAGAIN;
}

int deletions_tries(uint16_t dump)
{
	return list_of(dump)->tries;
}
