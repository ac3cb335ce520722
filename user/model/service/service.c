// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "service.h"

const struct discover no_discover = { .socket = "/var/run/docker.sock" };

struct service service_default(void)
{
	return (struct service){ .options = {
					 .owner = DEFAULT_OWNER,
					 .mode = MODE_UNSET,
					 .flows = PCHLB_FLOWS_TRACK,
					 .gue_port = PCHLB_GUE_PORT,
					 .tcp_idle = 15 * MINUTE,
					 .udp_idle = MINUTE,
					 .remember = DAY,
					 .persistence_prefix = { [true] = 32, [false] = 128 },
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
	copy.allow = allow_copy(&service->allow);
	copy.marks = NULL;
	copy.mark_count = 0;
	copy.history = (struct history){};
	copy.backends = NULL;
	copy.backend_count = 0;
	for_each(backend, service->backends, service->backend_count)
		*append(copy.backends, copy.backend_count) = *backend;
	for_each(slots, copy.slots, ARRAY_SIZE(copy.slots))
		slots->owners = duplicate(slots->owners, slots->count, sizeof(*slots->owners));
	return copy;
}

const struct check *check_of(const struct service *service)
{
	return service->check ?: &no_check;
}

const struct discover *discover_of(const struct service *service)
{
	return service->discover ?: &no_discover;
}

void history_free(struct history *history)
{
	for_each(past, history->pasts, history->count)
		free((void *)past->select.words);
	*history = (struct history){};
}

void service_free(struct service *service)
{
	history_free(&service->history);
	allow_free(&service->allow);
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

static bool has_port_of(const struct service *service, const struct endpoint *at)
{
	return at->port && at->port == service->key.port_min && at->port == service->key.port_max;
}

struct endpoint service_endpoint(const struct service *service, struct endpoint at)
{
	if (has_port_of(service, &at) && !pchlb_mode_is_nat(service->options.mode))
		at.port = 0;
	return at;
}

/* They are not merged, because that would change the mapping that a file has stored. */
void service_warn_of_twins(const struct service *service)
{
	for_each(backend, service->backends, service->backend_count)
		if (has_port_of(service, &backend->at) &&
		    service_backend(service, &(struct endpoint){ backend->at.addr }))
			warn("backends %s and %s of %s are the same server, which gets both shares; "
			     "keep one",
			     addr_text(&backend->at.addr).s, endpoint_text(&backend->at).s,
			     service_key_text(&service->key).s);
}

enum pchlb_flows service_flows(const struct service *service)
{
	const struct service_options *options = &service->options;

	return options->flows == PCHLB_FLOWS_ON_CHANGE && options->persistence ? PCHLB_FLOWS_TRACK :
										 options->flows;
}

bool service_uses_table(const struct service *service, enum pchlb_flow_table table)
{
	switch (table) {
	case PCHLB_FLOW_TABLE:
		/* The NAT modes have their translations instead. */
		return service_flows(service) == PCHLB_FLOWS_ON_CHANGE ||
		       (service_flows(service) == PCHLB_FLOWS_TRACK &&
			!pchlb_mode_is_nat(service->options.mode));
	case PCHLB_CLIENT_TABLE:
		return service->options.persistence;
	case PCHLB_QUIC_TABLE:
		return service->options.quic && service_flows(service) == PCHLB_FLOWS_TRACK;
	case PCHLB_MOVED_TABLE:
	case PCHLB_FLOW_TABLES:
		break;
	}
	return false;
}

bool service_never_settles(const struct service *service)
{
	return service_uses_table(service, PCHLB_FLOW_TABLE) &&
	       (service_uses_table(service, PCHLB_CLIENT_TABLE) ||
		service_uses_table(service, PCHLB_QUIC_TABLE));
}

const struct prefix *service_nat_source(const struct service *service)
{
	const struct prefix *prefix =
		&service->options.nat_source[pchlb_addr_is_v4(&service->key.vip)];

	return prefix->bits ? prefix : NULL;
}

bool service_is_tied_to_node(const struct service *service)
{
	return pchlb_mode_translation(service->options.mode) == PCHLB_TRANSLATE_BOTH &&
	       !service_nat_source(service);
}

union pchlb_addr service_client(const struct service *service, const union pchlb_addr *client)
{
	bool v4 = pchlb_addr_is_v4(&service->key.vip);
	uint32_t kept = service->options.persistence_prefix[v4] + (v4 ? 96 : 0);
	union pchlb_addr prefix = *client;

	for (uint32_t bit = kept; service->options.persistence && bit < 128; bit++)
		prefix.bytes[bit / 8] &= ~(0x80 >> bit % 8);
	return prefix;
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

/* If all backends shed, their flows would run out of probes and then spread evenly. */
static void settle_load(struct service *service)
{
	uint32_t highest[2] = { 1, 1 }; /* indexed by "is a backup" */

	for_each(backend, service->backends, service->backend_count)
		if (backend_is_available(backend))
			highest[backend->options.backup] = max(highest[backend->options.backup],
							       100U - backend->health.withheld);
	for_each(backend, service->backends, service->backend_count) {
		uint32_t percent =
			(100U - backend->health.withheld) * 100 / highest[backend->options.backup];

		backend->health.load_shed = 100 - min(percent, 100U);
	}
}

void service_settle_health(struct service *service, const struct service *before)
{
	const struct check *check = check_of(service);

	for_each(backend, service->backends, service->backend_count) {
		struct backend_health *health = &backend->health;
		bool is_new = !(before && service_backend(before, &backend->at));

		if (is_new && check->initial == INITIAL_DOWN)
			health->failing = health->unproven = true;
		else if (is_new && before && check->slow_start_new)
			health->ramp = RAMP_START;
		if (check->type != CHECK_AGENT) {
			health->wish = health->withheld = 0;
		} else if (before && check_of(before)->type != CHECK_AGENT) {
			/* An agent that never said "down" has no reason to say "up". */
			health->unproven = health->failing;
			health->cut_off = false;
		}
		health->drains = check->on_failure == ON_FAILURE_DRAIN || health->cut_off;
	}
	settle_load(service);
}

uint32_t service_available(const struct service *service)
{
	uint32_t available = 0;

	for_each(backend, service->backends, service->backend_count)
		available += backend_is_available(backend) && !backend->health.cut_off;
	return available;
}

enum backend_state backend_state(const struct backend *backend)
{
	const struct backend_health *health = &backend->health;
	bool declines = health->wish != WISH_READY || health->withheld == 100;

	if (health->failing && (health->unproven || !health->drains))
		return STATE_DOWN;
	if (backend->options.state == STATE_UP &&
	    (health->failing || declines || !backend->options.weight))
		return STATE_DRAIN;
	return backend->options.state;
}

bool backend_is_available(const struct backend *backend)
{
	return backend_state(backend) == STATE_UP;
}

uint32_t backend_shed(const struct backend *backend)
{
	uint32_t shed = max(backend->options.shed, backend->health.ramp);

	return shed + (100 - shed) * backend->health.load_shed / 100;
}

bool backend_keeps_flows(const struct backend *backend, enum pchlb_pool pool)
{
	return backend_is_alive(backend) || pool == PCHLB_POOL_ANY;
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

const struct service *services_match(const struct services *services, const struct endpoint *to,
				     uint8_t proto)
{
	return (const void *)service_key_match((const void *)services->items, services->count,
					       sizeof(struct service), to, proto);
}

int services_check_size(const struct services *services)
{
	size_t backends = 0;

	if (services->count > MAX_SERVICES)
		return fail("there are more services than the limit of %d; "
			    "use port ranges, or several balancers",
			    MAX_SERVICES);
	for_each(service, services->items, services->count)
		backends += service->backend_count;
	if (backends > MAX_BACKENDS)
		return fail("there are more backends than the limit of %u; use several balancers",
			    MAX_BACKENDS);
	return 0;
}

void services_free(struct services *services)
{
	for_each(service, services->items, services->count)
		service_free(service);
	free(services->items);
	*services = (struct services){};
}
