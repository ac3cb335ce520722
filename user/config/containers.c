// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <jansson.h>

#include "containers.h"

/* Its address of the VIP's family, on the wanted network or else the first that has one. */
static bool address_of(json_t *container, const struct service *service, union pchlb_addr *addr)
{
	json_t *networks =
		json_object_get(json_object_get(container, "NetworkSettings"), "Networks");
	const char *field = pchlb_addr_is_v4(&service->key.vip) ? "IPAddress" : "GlobalIPv6Address";
	const char *wanted = service->discover->network, *name;
	json_t *network;

	json_object_foreach(networks, name, network)
		if ((!*wanted || !strcmp(name, wanted)) &&
		    !addr_parse(json_string_value(json_object_get(network, field)) ?: "", addr))
			return true;
	return false;
}

int containers_parse(const char *json, size_t size, const struct service *service,
		     struct endpoints *found)
{
	json_auto_t *list = json_loadb(json ?: "", size, 0, NULL);
	json_t *container;
	size_t i, kept = 0;

	if (!json_is_array(list))
		return fail("the reply is not a list of containers");
	json_array_foreach(list, i, container) {
		const char *state = json_string_value(json_object_get(container, "State"));
		struct backend backend = { .at.port = service->discover->port };

		if (state && !strcmp(state, "running") &&
		    address_of(container, service, &backend.at.addr) &&
		    addr_family(&backend.at.addr) == addr_family(&service->key.vip) &&
		    !service_check_backend(service, &backend))
			*append(found->items, found->count) = backend.at;
	}
	sort(found->items, found->count, sizeof(*found->items), by_endpoint);
	for_each(at, found->items, found->count)
		if (!kept || endpoint_compare(at, &found->items[kept - 1]))
			found->items[kept++] = *at;
	found->count = kept;
	return 0;
}

void endpoints_free(struct endpoints *endpoints)
{
	free(endpoints->items);
	*endpoints = (struct endpoints){};
}
