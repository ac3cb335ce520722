// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "config/containers.h"
#include "fuzz.h"

static void check_reply(const char *address, struct discover discover, const uint8_t *data,
			size_t size)
{
	struct endpoints found __cleanup(endpoints_free) = {};
	struct service service = service_default();

	assert(!service_key_parse(address, &service.key));
	service.options.mode = PCHLB_MODE_FULLNAT;
	service.discover = &discover;
	if (containers_parse((const char *)data, size, &service, &found))
		check_failure();
	for_each(at, found.items, found.count) {
		assert(addr_family(&at->addr) == addr_family(&service.key.vip));
		assert(at->port == discover.port);
		assert(at == found.items || endpoint_compare(at - 1, at) < 0);
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_reply("198.18.0.1:80", (struct discover){ .port = 8080 }, data, size);
	check_reply("[2001:db8::1]:80", (struct discover){ .network = "other" }, data, size);
	return 0;
}
