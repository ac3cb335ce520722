// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "path.h"
#include "sys/neighbour.h"
#include "sys/netlink.h"

uint32_t balancers_vrf(const struct survey *survey)
{
	const struct attachment *first = survey_find(survey, NULL, ROLE_BALANCER);
	const struct link *vrf = first ? link_vrf(&survey->links, first->link) : NULL;

	return vrf ? vrf->ifindex : 0;
}

int path_find(const struct service *service, const struct survey *survey,
	      const struct backend *backend, struct path *path)
{
	const union pchlb_addr *addr = &backend->at.addr;
	const struct prefix *source = &service->options.source[pchlb_addr_is_v4(addr)];
	uint32_t vrf = balancers_vrf(survey);
	/* The kernel answers for a source only if that is one of its own addresses. */
	uint8_t type = source->bits ? route_get_from(addr, &source->addr, vrf, path) : 0;

	if (!type)
		type = route_get_from(addr, NULL, vrf, path);
	if (!type)
		return fail("there is no route to backend %s; add one with 'ip route add'",
			    addr_text(addr).s);
	if (path->local) {
		path->source = *addr;
		return 0;
	}
	if (type != RTN_UNICAST)
		return fail("backend %s is not the address of one host; correct it",
			    addr_text(addr).s);
	if (pchlb_mode_is_on_link(service->options.mode) && pchlb_addr_is_set(&path->gateway))
		return fail("backend %s is behind the router %s, which mode dsr cannot cross; "
			    "use mode ipip",
			    addr_text(addr).s, addr_text(&path->gateway).s);
	return 0;
}

bool path_returns(const struct service *service, const struct survey *survey,
		  const struct path *path)
{
	const struct link *link = link_by_index(&survey->links, path->ifindex);

	if (!pchlb_mode_is_nat(service->options.mode) || !link || path->local ||
	    survey_covers(survey, path->ifindex, ROLE_BALANCER))
		return true;
	set_failure("the backends of %s reply on %s, which needs 'pchlb attach %s' too",
		    service_key_text(&service->key).s, link->name, link->name);
	return false;
}

struct own_addresses {
	const struct survey *survey;
	union pchlb_addr best[2]; /* indexed by "is IPv4" */
	bool attached[2];
	bool known;
};

static void on_address(const struct nlmsghdr *reply, void *data)
{
	const struct ifaddrmsg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[IFA_MAX + 1];
	struct own_addresses *own = data;
	const struct link *link = link_by_index(&own->survey->links, header->ifa_index);
	bool v4 = header->ifa_family == AF_INET;

	if (!link || header->ifa_scope != RT_SCOPE_UNIVERSE || own->attached[v4] ||
	    (!v4 && header->ifa_family != AF_INET6))
		return;
	reply_attrs(reply, sizeof(*header), attrs);
	own->best[v4] = attr_addr(attrs[IFA_LOCAL] ?: attrs[IFA_ADDRESS]);
	own->attached[v4] = survey_find(own->survey, link, ROLE_BALANCER);
}

/* Some address of ours, so that a tunnel works as soon as there is a route. */
static union pchlb_addr any_source(struct own_addresses *own, bool v4)
{
	struct request request;

	if (!own->known) {
		request_start(&request, RTM_GETADDR, NLM_F_DUMP, sizeof(struct ifaddrmsg));
		own->known = !request_send(&request, on_address, own);
	}
	return own->best[v4];
}

void paths_resolve(struct source_choice *sources, struct service *service, bool all,
		   size_t *unreachable)
{
	const struct balancer *balancer = sources->balancer;
	struct own_addresses own = { &balancer->survey };

	/* Whatever this host's pool says, an agent here takes what other balancers send it. */
	if (pchlb_mode_is_tunnel(service->options.mode) &&
	    survey_find(&balancer->survey, NULL, ROLE_AGENT))
		service->serves_here = true;
	for_each(backend, service->backends, service->backend_count) {
		struct path path;

		if (backend->handle.id && !all)
			continue;
		if ((path_find(service, &balancer->survey, backend, &path) ||
		     !path_returns(service, &balancer->survey, &path)) &&
		    ++*unreachable <= PATH_WARNINGS)
			warn("%s", failure());
		service->serves_here |= path.local;
		source_avoid_vip(sources, &path);
		if (path_has_source(&path))
			backend->source = path.source;
		else if (!pchlb_addr_is_set(&backend->source) ||
			 pchlb_addr_equal(&backend->source, &backend->at.addr))
			backend->source = any_source(&own, pchlb_addr_is_v4(&backend->at.addr));
	}
}

void paths_meet_peers(const struct balancer *balancer, const struct service *service)
{
	if (!service->serves_here || !pchlb_mode_is_on_link(service->options.mode))
		return;
	for_each(backend, service->backends, min(service->backend_count, MAX_SOLICITED)) {
		struct path path;

		if (!path_find(service, &balancer->survey, backend, &path) && !path.local &&
		    !neighbour_is_known(path.ifindex, &backend->at.addr))
			neighbour_solicit(path.ifindex, &backend->at.addr);
	}
}
