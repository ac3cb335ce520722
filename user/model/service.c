// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "options.h"
#include "service.h"

struct service service_default(void)
{
	return (struct service){ .options = {
					 .mode = MODE_UNSET,
					 .flows = PCHLB_FLOWS_TRACK,
					 .gue_port = PCHLB_GUE_PORT,
					 .tcp_idle = 15 * MINUTE,
					 .udp_idle = MINUTE,
					 .remember = DAY,
					 .min_backends = 1,
				 } };
}

struct backend backend_default(void)
{
	return (struct backend){ .options = { .weight = 1 } };
}

struct service service_copy(const struct service *service)
{
	struct service copy = *service;

	copy.check = service->check ? duplicate(service->check, 1, sizeof(*copy.check)) : NULL;
	copy.discover =
		service->discover ? duplicate(service->discover, 1, sizeof(*copy.discover)) : NULL;
	copy.marks = NULL;
	copy.mark_count = 0;
	copy.backends = NULL;
	copy.backend_count = 0;
	for_each(backend, service->backends, service->backend_count)
		*append(copy.backends, copy.backend_count) = *backend;
	for_each(slots, copy.slots, ARRAY_SIZE(copy.slots))
		slots->owners = duplicate(slots->owners, slots->count, sizeof(*slots->owners));
	return copy;
}

void service_free(struct service *service)
{
	free(service->marks);
	free(service->discover);
	free(service->check);
	free(service->backends);
	for_each(slots, service->slots, ARRAY_SIZE(service->slots))
		free(slots->owners);
	*service = (struct service){};
}

/* A backend starts with its endpoint, and a service with its key. */
int service_sort(struct service *service)
{
	struct backend *backends = service->backends;

	sort(backends, service->backend_count, sizeof(*backends), by_endpoint);
	for (uint32_t i = 1; i < service->backend_count; i++)
		if (!by_endpoint(&backends[i - 1], &backends[i]))
			return fail(
				"backend %s is given twice; for a larger share, raise its weight",
				endpoint_text(&backends[i].at).s);
	return 0;
}

struct backend *service_backend(const struct service *service, const struct endpoint *at)
{
	return search(at, service->backends, service->backend_count, sizeof(struct backend),
		      by_endpoint);
}

static bool needs_zone(const union pchlb_addr *addr)
{
	return IN6_IS_ADDR_LINKLOCAL((const struct in6_addr *)addr);
}

int service_check_backend(const struct service *service, const struct backend *backend)
{
	const union pchlb_addr *addr = &backend->at.addr, *vip = &service->key.vip;
	const char *mode = mode_names[service->options.mode];

	if (backend->at.port && !pchlb_mode_is_nat(service->options.mode))
		return fail("backend %s has a port, but mode %s cannot change ports; write %s",
			    endpoint_text(&backend->at).s, mode, addr_text(addr).s);
	if (!pchlb_mode_is_tunnel(service->options.mode) && addr_family(addr) != addr_family(vip))
		return fail("backend %s is %s, which mode %s cannot reach from an %s service; "
			    "use mode ipip, or an %s backend",
			    addr_text(addr).s, addr_family_name(addr), mode, addr_family_name(vip),
			    addr_family_name(vip));
	if (pchlb_addr_equal(addr, vip))
		return fail("backend %s is the VIP itself; give the backend's own address",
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

int service_check(const struct service *service)
{
	if (service->options.mode == MODE_UNSET)
		return fail("no mode is given; choose %s", alternatives(mode_names).s);
	if (check_flows(service) ||
	    (service->discover && discover_validate(service->discover, service)))
		return -1;
	if (service->check && check_validate(service->check, service))
		return fail_in("%s", "check");
	for_each(backend, service->backends, service->backend_count)
		if (service_check_backend(service, backend))
			return -1;
	if (service_weight(service) > MAX_SLOTS)
		return fail("the weights add up to more than the limit of %u slots; lower them",
			    MAX_SLOTS);
	return 0;
}

bool service_uses_flow_table(const struct service *service)
{
	return service->options.flows == PCHLB_FLOWS_TRACK &&
	       !pchlb_mode_is_nat(service->options.mode);
}

uint32_t service_idle(const struct service *service)
{
	switch ((enum pchlb_proto)service->key.proto) {
	case PCHLB_TCP:
		return service->options.tcp_idle;
	case PCHLB_UDP:
		return service->options.udp_idle;
	}
	return 0;
}

uint64_t service_weight(const struct service *service)
{
	uint64_t weight = 0;

	for_each(backend, service->backends, service->backend_count)
		weight += backend->options.weight;
	return weight;
}

uint32_t service_slot_count(const struct service *service)
{
	return service->slots[false].count + service->slots[true].count;
}

enum backend_state backend_state(const struct backend *backend)
{
	if (backend->health.failing)
		return STATE_DOWN;
	if (backend->options.state == STATE_UP && !backend->options.weight)
		return STATE_DRAIN;
	return backend->options.state;
}

bool backend_is_available(const struct backend *backend)
{
	return backend_state(backend) == STATE_UP;
}

uint32_t backend_shed(const struct backend *backend)
{
	return max(backend->options.shed, backend->health.ramp);
}

bool backend_is_alive(const struct backend *backend)
{
	return backend_state(backend) != STATE_DOWN;
}

void services_sort(struct services *services)
{
	sort(services->items, services->count, sizeof(struct service), by_service_key);
}

struct service *services_find(const struct services *services, const struct service_key *key)
{
	return search(key, services->items, services->count, sizeof(struct service),
		      by_service_key);
}

void services_free(struct services *services)
{
	for_each(service, services->items, services->count)
		service_free(service);
	free(services->items);
	*services = (struct services){};
}

static bool overlaps(const struct service_key *earlier, const struct service_key *key)
{
	return pchlb_addr_equal(&earlier->vip, &key->vip) && earlier->proto == key->proto &&
	       key->port_min <= earlier->port_max;
}

int check_overlaps(const struct service_key *keys, size_t count, size_t stride, size_t *clash)
{
	const struct service_key **around __free = allocate(count, sizeof(void *));
	size_t depth = 0;

	for (size_t i = 0; i < count; i++) {
		const struct service_key *key = (const void *)((const char *)keys + i * stride);

		*clash = i;
		while (depth && !overlaps(around[depth - 1], key))
			depth--;
		if (depth && key->port_max > around[depth - 1]->port_max)
			return fail("services %s and %s share some ports; "
				    "keep the ranges apart, or one wholly inside the other",
				    service_key_text(around[depth - 1]).s, service_key_text(key).s);
		around[depth++] = key;
	}
	return 0;
}
