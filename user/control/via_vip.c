// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include <linux/rtnetlink.h>

#include "sys/addresses.h"
#include "sys/route.h"
#include "via_vip.h"

#define LOOPBACK 1

static bool is_vip(const struct services *services, const union pchlb_addr *addr)
{
	return services_match(services, &(struct endpoint){ *addr }, 0);
}

/*
 * Leaves *source unset if there is none. An address on an attached interface is the best, because
 * backends can most likely reach it.
 */
static int find_other_address(const struct survey *survey, const struct services *services,
			      const union pchlb_addr *vip, union pchlb_addr *source)
{
	struct host_addresses own __cleanup(host_addresses_free) = {};

	if (host_addresses_read(&own))
		return -1;
	for_each(address, own.items, own.count) {
		if (addr_family(&address->addr) != addr_family(vip) ||
		    is_vip(services, &address->addr))
			continue;
		*source = address->addr;
		if (survey_covers(survey, address->ifindex, ROLE_BALANCER))
			break;
	}
	return 0;
}

bool via_vip_address(const struct services *services, const struct service *service, uint16_t port,
		     union pchlb_addr *vip)
{
	struct prefix vips = service_key_vips(&service->key), taken;
	struct endpoint to = { vips.addr, port };

	/* People often leave the first address of a prefix unused, so it is the last resort. */
	for (addr_step(&to.addr); prefix_has(&vips, &to.addr); addr_step(&to.addr)) {
		const struct service *taker = services_match(services, &to, service->key.proto);

		if (taker == service) {
			*vip = to.addr;
			return true;
		}
		taken = service_key_vips(taker ? &taker->key : &service->key);
		to.addr = prefix_last(&taken);
	}
	*vip = to.addr = vips.addr;
	return services_match(services, &to, service->key.proto) == service;
}

int via_vip_find(const struct balancer *balancer, const struct services *services,
		 const struct service *service, const union pchlb_addr *vip,
		 union pchlb_addr *source)
{
	struct path path;
	uint8_t type = route_get(vip, &path);

	*source = (union pchlb_addr){};
	if ((type != RTN_UNICAST && type != RTN_LOCAL) ||
	    !survey_covers(&balancer->survey, type == RTN_LOCAL ? LOOPBACK : path.ifindex,
			   ROLE_EGRESS))
		return fail("this host needs a route to the VIP through an attached interface");
	if (type == RTN_UNICAST && !is_vip(services, &path.source))
		return 0;
	/* A backend that has the VIPs too would keep an answer to one of them for itself. */
	if (find_other_address(&balancer->survey, services, vip, source))
		return -1;
	if (!pchlb_addr_is_set(source) && !pchlb_mode_is_nat(service->options.mode))
		return fail(
			"this host has no %s address but its VIPs, so a backend cannot answer it",
			addr_family_name(vip));
	return 0;
}

struct steering steering_to(const struct services *services, const struct backend *backend,
			    const union pchlb_addr *source)
{
	struct steering steering = { PCHLB_CHECK_FWMARK | backend->handle.id, *source };

	/* Where the source must be chosen, our address towards this backend is the surest. */
	if (pchlb_addr_is_set(source) && pchlb_addr_is_set(&backend->source) &&
	    addr_family(&backend->source) == addr_family(source) &&
	    !is_vip(services, &backend->source))
		steering.source = backend->source;
	return steering;
}

int steer_socket(int fd, const struct steering *steering)
{
	struct sockaddr_storage from;
	socklen_t len;
	int on = 1;

	if (steering->fwmark &&
	    setsockopt(fd, SOL_SOCKET, SO_MARK, &steering->fwmark, sizeof(steering->fwmark)))
		return -1;
	if (!pchlb_addr_is_set(&steering->source))
		return 0;
	/* The port is left to connect(), which can use the same one for several destinations. */
	if (setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof(on)))
		return -1;
	len = endpoint_sockaddr(&(struct endpoint){ steering->source }, &from);
	return bind(fd, (struct sockaddr *)&from, len);
}
