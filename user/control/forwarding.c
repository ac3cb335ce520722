// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "forwarding.h"
#include "sys/netlink.h"
#include "sys/sysctl.h"

/*
 * Lets the kernel forward a packet with one of our addresses as its source, if it comes from
 * loopback.
 */
#define ACCEPT_LOCAL "ipv4/conf/lo/accept_local"
#define CHANGED_ACCEPT_LOCAL \
	(1U << 2) /* in pchlb_state.sysctls, above a bit for each family's forwarding */

static struct text sysctl_name(bool v4, const char *interface)
{
	return text("ipv%d/conf/%s/forwarding", v4 ? 4 : 6, interface);
}

bool forwarding_is_on(const char *interface, bool v4)
{
	return sysctl_read(sysctl_name(v4, interface).s);
}

bool forwarding_suffices(const struct survey *survey, bool v4)
{
	if (sysctl_read(sysctl_name(v4, "lo").s))
		return true;
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == ROLE_BALANCER &&
		    !sysctl_read(sysctl_name(v4, attachment->link->name).s))
			return false;
	return true;
}

static void on_route(const struct nlmsghdr *reply, void *data)
{
	const struct rtmsg *route = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[RTA_MAX + 1];
	char name[IF_NAMESIZE];

	if (route->rtm_protocol != RTPROT_RA)
		return;
	reply_attrs(reply, sizeof(*route), attrs);
	if (if_indextoname(attr_u32(attrs[RTA_OIF]), name) &&
	    sysctl_read(text("ipv6/conf/%s/accept_ra", name).s) == 1)
		*(struct text *)data = text("%s", name);
}

/* Enabling IPv6 forwarding on any interface makes the kernel forget advertised routers. */
static int check_advertised_routes(void)
{
	struct request request;
	struct rtmsg *route = request_start(&request, RTM_GETROUTE, NLM_F_DUMP, sizeof(*route));
	struct text interface = {};

	route->rtm_family = AF_INET6;
	if (request_send(&request, on_route, &interface))
		return -1;
	if (interface.s[0])
		return fail("setting it would drop the routes advertised on %s, so first set "
			    "net/ipv6/conf/%s/accept_ra=2",
			    interface.s, interface.s);
	return 0;
}

void forwarding_ensure(struct balancer *balancer, const struct survey *survey, bool v4)
{
	/*
	 * The datapath leaves a route that encapsulates to the kernel, and such a route may come at
	 * any time.
	 */
	if (v4 && !sysctl_read(ACCEPT_LOCAL) && !sysctl_write(ACCEPT_LOCAL, 1))
		balancer->state->sysctls |= CHANGED_ACCEPT_LOCAL;
	if (forwarding_suffices(survey, v4))
		return;
	if ((!v4 && check_advertised_routes()) || sysctl_write(sysctl_name(v4, "lo").s, 1))
		warn("IPv%d backends cannot be reached until 'sysctl net/%s=1': %s", v4 ? 4 : 6,
		     sysctl_name(v4, "lo").s, failure());
	else
		balancer->state->sysctls |= 1U << v4;
}

void forwarding_restore(struct balancer *balancer)
{
	if (balancer->state->sysctls & CHANGED_ACCEPT_LOCAL)
		sysctl_write(ACCEPT_LOCAL, 0);
	for (int v4 = false; v4 <= true; v4++)
		if (balancer->state->sysctls & 1U << v4 && !sysctl_read(sysctl_name(v4, "all").s))
			sysctl_write(sysctl_name(v4, "lo").s, 0);
}
