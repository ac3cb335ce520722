// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <net/if.h>

#include "control/source.h"
#include "sys/netlink.h"
#include "way.h"

static struct services vips;

void ways_follow(const struct services *services)
{
	vips = *services;
}

/* A VIP may come to this host at any time, so this asks the kernel again for each attempt. */
static bool avoid_vip(struct path *way)
{
	struct source_choice choice __cleanup(source_choice_free) = { &vips };

	return source_avoid_vip(&choice, way);
}

union pchlb_addr way_source(const union pchlb_addr *backend)
{
	struct path way;

	return route_get(backend, &way) && avoid_vip(&way) ? way.source : (union pchlb_addr){};
}

bool way_find(const union pchlb_addr *backend, struct path *way)
{
	if (!route_get(backend, way))
		return false;
	avoid_vip(way);
	return true;
}

static void on_link(const struct nlmsghdr *reply, void *running)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(reply);

	*(bool *)running = link->ifi_flags & IFF_RUNNING;
}

static bool has_carrier(uint32_t ifindex)
{
	struct request request;
	struct ifinfomsg *link = request_start(&request, RTM_GETLINK, 0, sizeof(*link));
	bool running = false;

	link->ifi_index = (int)ifindex;
	request_send(&request, on_link, &running);
	return running;
}

/* As when its route is lost, and the default route leads elsewhere. */
static bool has_changed(const struct path *known, const struct path *way)
{
	return way->ifindex != known->ifindex || addr_compare(&way->gateway, &known->gateway) ||
	       addr_compare(&way->source, &known->source);
}

struct text way_fault(const union pchlb_addr *backend, const struct path *known, struct path *way)
{
	char name[IF_NAMESIZE];

	if (!way_find(backend, way))
		return text("this host has no route");
	if (way->local)
		return (struct text){};
	if (!has_carrier(way->ifindex))
		return text("%s has no carrier", if_indextoname(way->ifindex, name) ?: "the link");
	if (!path_has_source(way))
		return text("this host has no address to send from");
	if (known && has_changed(known, way))
		return text("this host's route or address has changed since it last answered");
	return (struct text){};
}
