// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "netlink.h"
#include "route.h"

static void on_route(const struct nlmsghdr *reply, void *data)
{
	const struct nlattr *attrs[RTA_MAX + 1], *metrics[RTAX_MAX + 1];
	const struct rtmsg *route = mnl_nlmsg_get_payload(reply);
	struct path *path = data;

	reply_attrs(reply, sizeof(*route), attrs);
	nested_attrs(attrs[RTA_METRICS], metrics);
	path->type = route->rtm_type;
	path->source = attr_addr(attrs[RTA_PREFSRC]);
	path->gateway = attr_addr(attrs[RTA_GATEWAY]);
	path->encapsulates = attrs[RTA_ENCAP_TYPE];
	path->local = route->rtm_type == RTN_LOCAL;
	path->ifindex = attr_u32(attrs[RTA_OIF]);
	path->mtu = attr_u32(metrics[RTAX_LOCK]) & 1 << RTAX_MTU ? attr_u32(metrics[RTAX_MTU]) : 0;
	if (attrs[RTA_VIA]) {
		const struct rtvia *via = mnl_attr_get_payload(attrs[RTA_VIA]);

		path->gateway = addr_from_bytes(via->rtvia_addr, sizeof(path->gateway));
	}
}

/* While IPv6 still tests a new address, the route offers one that is of no use to us. */
bool path_has_source(const struct path *path)
{
	return pchlb_addr_is_set(&path->source) &&
	       (path->local || !IN6_IS_ADDR_LOOPBACK(&path->source)) &&
	       !IN6_IS_ADDR_LINKLOCAL(&path->source);
}

void route_put_destination(struct request *request, struct rtmsg *route, const struct prefix *to)
{
	route->rtm_family = addr_family(&to->addr);
	route->rtm_dst_len = to->bits - (pchlb_addr_is_v4(&to->addr) ? V4_PREFIX_BITS : 0);
	request_put_addr(request, RTA_DST, &to->addr);
}

struct prefix route_destination(const struct nlmsghdr *reply)
{
	const struct rtmsg *route = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[RTA_MAX + 1];

	reply_attrs(reply, sizeof(*route), attrs);
	return (struct prefix){ attr_addr(attrs[RTA_DST]),
				route->rtm_dst_len +
					(route->rtm_family == AF_INET ? V4_PREFIX_BITS : 0) };
}

uint8_t route_get_from(const union pchlb_addr *addr, const union pchlb_addr *from, uint32_t vrf,
		       struct path *path)
{
	struct request request;
	struct rtmsg *route = request_start(&request, RTM_GETROUTE, 0, sizeof(*route));

	*path = (struct path){};
	route_put_destination(&request, route, &(struct prefix){ *addr, 128 });
	if (from) {
		route->rtm_src_len = route->rtm_dst_len;
		request_put_addr(&request, RTA_SRC, from);
	}
	if (vrf)
		mnl_attr_put_u32(&request.header, RTA_OIF, vrf);
	return request_send(&request, on_route, path) ? 0 : path->type;
}

uint8_t route_get(const union pchlb_addr *addr, struct path *path)
{
	return route_get_from(addr, NULL, 0, path);
}
