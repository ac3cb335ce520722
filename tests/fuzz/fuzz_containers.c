// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "discovery/docker/containers.h"
#include "fuzz.h"

static void check_id(const char *id)
{
	assert(strlen(id) < CONTAINER_ID_SIZE && !strpbrk(id, "/?%#. \r\n"));
}

static void check_listing(const char *address, struct discover discover, const char *json,
			  size_t size)
{
	struct listing listing __cleanup(listing_free) = {};
	struct service service = service_default();

	assert(!service_key_parse(address, &service.key));
	service.options.mode = PCHLB_MODE_FULLNAT;
	service.discover = &discover;
	if (containers_parse(json, size, &service, &listing))
		check_failure();
	for_each(listed, listing.items, listing.count) {
		check_id(listed->id);
		assert(listed == listing.items || strcmp(listed[-1].id, listed->id) < 0);
		assert(!listed->address_count == !!listed->problem.s[0]);
		assert(listed->weight <= MAX_WEIGHT);
		for_each(addr, listed->addresses, listed->address_count)
			assert(addr_family(addr) == addr_family(&service.key.vip));
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	const char *json = (const char *)data;

	check_listing("198.18.0.1:80", (struct discover){ .port = 8080 }, json, size);
	check_listing("[2001:db8::1]:80", (struct discover){ .network = "other" }, json, size);
	check_id(container_event_parse(json, size, "app=web").id);
	assert(engine_version_parse(json, size).minor);
	assert(inspected_parse(json, size).stop_signal >= 0);
	return 0;
}
