// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "addresses.h"
#include "base/symbol.h"

const struct service_key *service_next_address(const struct service *service,
					       const struct service_key *key)
{
	size_t next = key == &service->key ? 0 : key - service->others.items + 1;

	return next < service->others.count ? &service->others.items[next] : NULL;
}

void service_set_addresses(struct service *service, const struct service_keys *keys)
{
	struct service_keys *others = &service->others;

	if (!service_keys_have(keys, &service->key))
		service->key = keys->items[0];
	service_keys_free(others);
	for_each(key, keys->items, keys->count)
		if (service_key_compare(key, &service->key))
			*append(others->items, others->count) = *key;
	sort(others->items, others->count, sizeof(*others->items), by_service_key);
}

bool addresses_equal(const struct service *a, const struct service *b)
{
	for_each(key, a->others.items, a->others.count)
		if (!service_keys_have(&b->others, key))
			return false;
	return a->others.count == b->others.count && !service_key_compare(&a->key, &b->key);
}

static void keep_lead(struct service *service, const struct services *previous)
{
	struct service_keys *others = &service->others;
	struct service_key first = service->key;

	for_each(key, others->items, services_find(previous, &first) ? 0 : others->count) {
		if (!services_find(previous, key))
			continue;
		service->key = *key;
		*key = first;
		sort(others->items, others->count, sizeof(*key), by_service_key);
		return;
	}
}

void services_keep_leads(struct services *services, const struct services *previous)
{
	for_each(service, services->items, services->count)
		keep_lead(service, previous);
	services_sort(services);
}

static const char *key_symbol(const struct service_key *key)
{
	return symbol(service_key_text(key).s);
}

struct service service_part(const struct service *service, const struct service_key *key)
{
	struct service part = service_copy(service);

	part.key = *key;
	service_keys_free(&part.others);
	part.options.lead = service->others.count ? key_symbol(&service->key) : NULL;
	part.options.client_lead = NULL;
	for_each_address(other, service)
		if (part.options.lead && !part.options.client_lead &&
		    addr_family(&other->vip) == addr_family(&key->vip))
			part.options.client_lead = key_symbol(other);
	part.traffic = (struct traffic){};
	for_each(backend, part.backends, part.backend_count)
		backend->handle = (struct handle){};
	for_each(mark, service->marks, service->mark_count)
		*append(part.marks, part.mark_count) = *mark;
	return part;
}

bool service_follows_lead(const struct service *service)
{
	return service->options.lead &&
	       strcmp(service->options.lead, service_key_text(&service->key).s) != 0;
}

struct service_key service_key_in(const struct service *service, enum pchlb_flow_table table)
{
	struct service_key key = service->key;

	if (table == PCHLB_CLIENT_TABLE && service->options.client_lead)
		service_key_parse(service->options.client_lead, &key);
	return key;
}

static void join(struct service *lead, const struct service *part)
{
	*append(lead->others.items, lead->others.count) = part->key;
	traffic_add(&lead->traffic, &part->traffic);
	lead->silent |= part->silent;
	for_each(backend, lead->backends, lead->backend_count) {
		const struct backend *same =
			service_backend(part, &backend->at) ?: &(struct backend){};

		traffic_add(&backend->traffic, &same->traffic);
		backend->recent_packets += same->recent_packets;
		backend->connections += same->connections;
		backend->silent |= same->silent;
		backend->refusing |= same->refusing;
		backend->port_load = max(backend->port_load, same->port_load);
	}
}

void services_join(struct services *services)
{
	bool *is_joined __free = allocate(services->count, sizeof(*is_joined));
	size_t kept = 0;

	for_each(part, services->items, services->count) {
		struct service_key key;
		struct service *lead;

		if (!service_follows_lead(part) || service_key_parse(part->options.lead, &key))
			continue;
		lead = services_find(services, &key);
		is_joined[part - services->items] = lead;
		if (lead)
			join(lead, part);
	}
	for (size_t i = 0; i < services->count; i++) {
		if (is_joined[i])
			service_free(&services->items[i]);
		else
			services->items[kept++] = services->items[i];
	}
	services->count = kept;
}
