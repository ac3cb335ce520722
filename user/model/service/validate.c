// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "addresses.h"
#include "options.h"
#include "quic.h"
#include "validate.h"

static bool needs_zone(const union pchlb_addr *addr)
{
	return IN6_IS_ADDR_LINKLOCAL((const struct in6_addr *)addr);
}

int service_check_backend(const struct service *service, const struct backend *backend)
{
	const union pchlb_addr *addr = &backend->at.addr, *vip = &service->key.vip;
	const char *mode = mode_names[service->options.mode];
	struct prefix vips = service_key_vips(&service->key);

	if (backend->at.port && !pchlb_mode_is_nat(service->options.mode))
		return fail("backend %s has a port, but mode %s cannot change ports; write %s",
			    endpoint_text(&backend->at).s, mode, addr_text(addr).s);
	if (!pchlb_mode_is_tunnel(service->options.mode) && addr_family(addr) != addr_family(vip))
		return fail("backend %s is %s, which mode %s cannot reach from an %s service; "
			    "use mode ipip, or an %s backend",
			    addr_text(addr).s, addr_family_name(addr), mode, addr_family_name(vip),
			    addr_family_name(vip));
	if (prefix_has(&vips, addr))
		return fail("backend %s is %s; give the backend's own address", addr_text(addr).s,
			    service->key.host_bits ? "one of the service's VIPs" :
						     "the VIP itself");
	if (pchlb_addr_is_loopback(addr) && service->options.flows == PCHLB_FLOWS_SECOND_CHANCE)
		return fail(
			"backend %s is a loopback address, but with second-chance other backends "
			"must reach it; give this host's own address",
			addr_text(addr).s);
	if (needs_zone(addr))
		return fail("backend %s is link-local, so no route names its interface; "
			    "give a global or unique local address",
			    addr_text(addr).s);
	return 0;
}

static int check_flows(const struct service *service)
{
	const struct service_options *options = &service->options;

	if (pchlb_mode_is_nat(options->mode) && options->flows != PCHLB_FLOWS_TRACK)
		return fail("mode %s has to remember each flow; use 'flows track'",
			    mode_names[options->mode]);
	if (options->failback == FAILBACK_RESET && options->flows != PCHLB_FLOWS_TRACK)
		return fail("'failback reset' has to know each flow; use 'flows track'");
	if (options->flows != PCHLB_FLOWS_SECOND_CHANCE)
		return 0;
	if (pchlb_mode_tunnel(options->mode) != PCHLB_TUNNEL_GUE)
		return fail("mode %s has no room for the hops of second-chance; use mode gue",
			    mode_names[options->mode]);
	for_each(backend, service->backends, service->backend_count)
		if (addr_family(&backend->at.addr) != addr_family(&service->backends->at.addr))
			return fail(
				"with second-chance, backends pass packets to each other, so %s and %s "
				"must be of one family",
				addr_text(&service->backends->at.addr).s,
				addr_text(&backend->at.addr).s);
	return 0;
}

static int check_nat_source(const struct service *service)
{
	const union pchlb_addr *vip = &service->key.vip;
	const struct prefix *prefix = service_nat_source(service);
	struct prefix vips = service_key_vips(&service->key);

	if (!prefix && service->options.nat_source[!pchlb_addr_is_v4(vip)].bits)
		return fail("nat-source has no %s prefix, which this service needs",
			    addr_family_name(vip));
	if (!prefix)
		return 0;
	if (!pchlb_mode_is_nat(service->options.mode))
		return fail("mode %s keeps the client's address; use mode fullnat, or "
			    "'nat-source auto'",
			    mode_names[service->options.mode]);
	if (prefix_has(prefix, vip) || prefix_has(&vips, &prefix->addr))
		return fail("nat-source %s holds the VIP; give addresses that nothing else uses",
			    prefix_text(prefix).s);
	for_each(backend, service->backends, service->backend_count)
		if (prefix_has(prefix, &backend->at.addr))
			return fail("nat-source %s holds backend %s; give addresses that nothing "
				    "else uses",
				    prefix_text(prefix).s, addr_text(&backend->at.addr).s);
	return 0;
}

static int check_discover(const struct discover *discover, const struct service *service)
{
	if (!discover->label[0])
		return fail("discover: it needs a label, like 'label: app=web'");
	if (discover->socket[0] != '/')
		return fail("discover: the socket %s must be a path that starts with '/'",
			    quoted(discover->socket).s);
	if (discover->port && !pchlb_mode_is_nat(service->options.mode))
		return fail("discover: mode %s cannot change ports; remove 'port'",
			    mode_names[service->options.mode]);
	return 0;
}

static int check_checks(const struct service *service)
{
	uint32_t agents = 0;

	for_each(check, service->checks, service->check_count) {
		if (check_validate(check, &service->key, service->options.mode))
			return -1;
		if (check->on_failure == ON_FAILURE_RESET &&
		    service->options.flows != PCHLB_FLOWS_TRACK)
			return fail(
				"'on-failure: reset' has to know each flow; use 'flows: track'");
		agents += check->type == CHECK_AGENT;
	}
	return agents > 1 ? fail("only one of a service's checks can have type agent") : 0;
}

static int check_load(const struct service *service)
{
	const char *what = service->options.balance ? "least-connections" : "max-connections";

	if (!service_goes_by_load(service))
		return 0;
	if (service->options.flows != PCHLB_FLOWS_TRACK)
		return fail(
			"%s has to count connections, and 'flows %s' does not record them all; "
			"use 'flows track'",
			what,
			setting_text(setting_find(service_settings, "flows"), &service->options).s);
	if (service->options.quic)
		return fail("%s counts flows, and with quic a connection may have many; use one of "
			    "the two",
			    what);
	return 0;
}

static int by_name(const void *a, const void *b)
{
	const struct backend_options *x = a, *y = b;

	return strcmp(x->name, y->name);
}

/* The addresses of one host may share a name. */
static int check_names(const struct service *service)
{
	struct backend_options *named __free = NULL;
	size_t count = 0;

	for_each(backend, service->backends, service->backend_count)
		if (backend->options.name)
			*append(named, count) = backend->options;
	sort(named, count, sizeof(*named), by_name);
	for (size_t i = 1; i < count; i++)
		if (named[i].name == named[i - 1].name &&
		    (!named[i].host || named[i].host != named[i - 1].host))
			return fail("two backends have the name %s; rename one", named[i].name);
	return 0;
}

/* For each of its addresses, which is in @service->key. */
static int check_address(const struct service *service)
{
	if (allow_check(&service->allow, &service->key.vip) || check_nat_source(service) ||
	    quic_check(service))
		return -1;
	for_each(backend, service->backends, service->backend_count)
		if (service_check_backend(service, backend))
			return -1;
	return 0;
}

int service_check(const struct service *service)
{
	struct service one = *service;

	if (service->options.mode == MODE_UNSET)
		return fail("no mode is given; choose %s", alternatives(mode_names).s);
	if (check_flows(service) || check_load(service) || check_names(service) ||
	    (service->discover && check_discover(service->discover, service)))
		return -1;
	for_each_address(key, service) {
		one.key = *key;
		if (check_address(&one))
			return key == &service->key ? -1 : fail_in("%s", service_key_text(key).s);
	}
	if (check_checks(service))
		return fail_in("%s", "check");
	if (service_weight(service) > MAX_SLOTS)
		return fail("the weights add up to more than the limit of %u slots; lower them",
			    MAX_SLOTS);
	return 0;
}
