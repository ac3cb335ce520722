// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "fuzz.h"

/* What @parse accepts prints as text that means the same. */
#define CHECK(type, parse, print)                                   \
	do {                                                        \
		type first, second;                                 \
                                                                    \
		if (parse(value, &first)) {                         \
			check_failure();                            \
			break;                                      \
		}                                                   \
		assert(!parse(print(&first).s, &second));           \
		assert(!strcmp(print(&first).s, print(&second).s)); \
	} while (0)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *value __free = must_have(strndup((const char *)data, size));
	uint64_t first_time, second_time;

	CHECK(union pchlb_addr, addr_parse, addr_text);
	CHECK(struct endpoint, endpoint_parse, endpoint_text);
	CHECK(struct endpoint, listener_parse, endpoint_text);
	CHECK(struct prefix, prefix_parse, prefix_text);
	CHECK(struct service_key, service_key_parse, service_key_text);
	if (!parse_duration(value, 0, 30 * DAY, &first_time)) {
		assert(!parse_duration(duration_text(first_time).s, 0, 30 * DAY, &second_time));
		assert(first_time == second_time);
	}
	return 0;
}
