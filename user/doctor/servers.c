// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "servers.h"
#include "sys/listeners.h"
#include "sys/sysctl.h"
#include "translated.h"

#define DHCP_CLIENT_PORT 68
#define DHCP6_CLIENT_PORT 546

/* Ports on which clients reach this host's VIPs of one family. */
struct demand {
	uint16_t port_min, port_max;
	uint8_t proto;
	bool v4;
	bool is_guess; /* nothing tells which of them are balanced */
};

struct servers {
	struct findings *findings;
	const struct ruleset *ruleset;
	const struct prefix *vips;
	size_t vip_count;
	struct listeners listeners;
	long ephemeral_min, ephemeral_max;
};

static void servers_free(struct servers *servers)
{
	listeners_free(&servers->listeners);
}

static void servers_read(struct servers *servers)
{
	sysctl_read_pair("ipv4/ip_local_port_range", &servers->ephemeral_min,
			 &servers->ephemeral_max);
	if (!listeners_read(&servers->listeners))
		return;
	warn("the servers were not examined: %s", failure());
	servers->listeners.count = 0;
}

static bool is_on_vip(const struct servers *servers, const struct listener *listener)
{
	for_each(vips, servers->vips, servers->vip_count)
		if (!listener->is_wildcard && prefix_has(vips, &listener->at.addr))
			return true;
	return false;
}

/* Whether the VIPs' packets for its port go to another socket, or an earlier one stands for it. */
static bool is_covered(const struct servers *servers, const struct listener *listener, bool v4)
{
	for_each(other, servers->listeners.items, servers->listeners.count) {
		if (other->proto != listener->proto || other->at.port != listener->at.port ||
		    !other->takes[v4])
			continue;
		if (is_on_vip(servers, other) || other->is_wildcard > listener->is_wildcard ||
		    (other < listener && !endpoint_compare(&other->at, &listener->at)))
			return true;
	}
	return false;
}

/* A VIP of the family that reaches the sockets as it is, or NULL. */
static const struct prefix *plain_vip(const struct servers *servers, bool v4)
{
	for_each(vips, servers->vips, servers->vip_count)
		if (pchlb_addr_is_v4(&vips->addr) == v4 &&
		    !vips_are_translated(servers->ruleset, vips))
			return vips;
	return NULL;
}

/* Any host has sockets that no one balances: those of clients, and those for itself or its link. */
static bool may_be_balanced(const struct servers *servers, const struct listener *listener)
{
	const union pchlb_addr *addr = &listener->at.addr;
	uint16_t port = listener->at.port;
	struct in6_addr v6;

	if (listener->proto == IPPROTO_UDP &&
	    (port == DHCP_CLIENT_PORT || port == DHCP6_CLIENT_PORT ||
	     (port >= servers->ephemeral_min && port <= servers->ephemeral_max)))
		return false;
	if (pchlb_addr_is_v4(addr))
		return ntohl(addr->words[3]) >> 24 != IN_LOOPBACKNET &&
		       !IN_MULTICAST(ntohl(addr->words[3]));
	memcpy(&v6, addr, sizeof(v6));
	return !IN6_IS_ADDR_LOOPBACK(&v6) && !IN6_IS_ADDR_LINKLOCAL(&v6) &&
	       !IN6_IS_ADDR_MULTICAST(&v6);
}

static void report_listener(const struct servers *servers, const struct demand *demand,
			    const struct listener *listener, const struct prefix *vips)
{
	struct text fix =
		text("ss -lnp --%s 'sport = :%u'", proto_name(listener->proto), listener->at.port);
	const char *doubt = demand->is_guess ? "if that port is balanced, " : "";
	int learns;

	if (!listener->is_wildcard) {
		report_each(
			servers->findings, "server-address", demand->is_guess ? ADVICE : PROBLEM,
			text("a %s server listens on %s, but not on the VIP %s; %smake it listen there",
			     listener->proto == IPPROTO_TCP ? "TCP" : "UDP",
			     endpoint_text(&listener->at).s, vips_text(vips).s, doubt),
			fix);
		return;
	}
	learns = listener_learns_destination(listener, demand->v4);
	/* A socket that has no process is often the kernel's own, such as a tunnel's. */
	if (learns > 0 || (learns < 0 && demand->is_guess))
		return;
	report_each(
		servers->findings, "server-wildcard", demand->is_guess || learns ? ADVICE : PROBLEM,
		text("the UDP server on port %u listens on all addresses%s %s, so its answers %s "
		     "come from the VIP %s; %sbind it to the VIP",
		     listener->at.port, learns ? ", perhaps without" : " without",
		     demand->v4 ? "IP_PKTINFO" : "IPV6_RECVPKTINFO", learns ? "may not" : "do not",
		     vips_text(vips).s, doubt),
		fix);
}

static void examine_demand(const struct servers *servers, const struct demand *demand)
{
	for_each(listener, servers->listeners.items, servers->listeners.count) {
		const struct prefix *vips;

		if (listener->proto != demand->proto || !listener->takes[demand->v4] ||
		    listener->at.port < demand->port_min || listener->at.port > demand->port_max ||
		    (listener->is_wildcard && listener->proto == IPPROTO_TCP) ||
		    (demand->is_guess && !may_be_balanced(servers, listener)) ||
		    is_covered(servers, listener, demand->v4))
			continue;
		vips = plain_vip(servers, demand->v4);
		if (vips)
			report_listener(servers, demand, listener, vips);
	}
}

void examine_agents_servers(struct findings *findings, const struct agent *agent,
			    const struct agent_config *own, const struct ruleset *ruleset)
{
	struct servers servers __cleanup(servers_free) = { findings, ruleset, own->vips,
							   own->vip_count };
	union pchlb_agent_visit visits[PCHLB_AGENT_VISITS];
	size_t count = agent_visits(agent, HOUR, visits);

	servers_read(&servers);
	for_each(visit, visits, count)
		examine_demand(&servers, &(struct demand){ visit->port, visit->port, visit->proto,
							   visit->v4 });
	/* The agent knows no services, and in dsr it sees no tunnel. */
	for (int v4 = false; !count && v4 <= true; v4++) {
		examine_demand(&servers, &(struct demand){ 1, UINT16_MAX, IPPROTO_TCP, v4, true });
		examine_demand(&servers, &(struct demand){ 1, UINT16_MAX, IPPROTO_UDP, v4, true });
	}
}

void examine_own_servers(struct findings *findings, const struct service *service,
			 const struct ruleset *ruleset)
{
	const struct service_key *key = &service->key;
	struct prefix vips = service_key_vips(key);
	struct servers servers __cleanup(servers_free) = { findings, ruleset, &vips, 1 };

	servers_read(&servers);
	examine_demand(&servers, &(struct demand){ key->port_min, key->port_max, key->proto,
						   pchlb_addr_is_v4(&key->vip),
						   key->port_min != key->port_max });
}
