// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * The mapping is a stored format: nodes on different releases must agree. If this test fails,
 * the change breaks running fleets. Mend the change, and leave these numbers as they are.
 */
#include "model/placement/fingerprint.h"
#include "support.h"

static uint64_t fold(uint64_t digest, uint64_t value)
{
	return (digest ^ value) * 0x100000001b3;
}

static void hash(void **state)
{
	uint64_t digest = 0;

	assert_int_equal(pch_mix(1), 0x4179b061e0c0e0d0);
	assert_int_equal(pch_hash(pch_mix(1), 11), 0x0);
	assert_int_equal(pch_hash(pch_mix(2), 1000), 0x32f);
	assert_int_equal(pch_hash(pch_mix(3), 0x80000001), 0x2555011e);
	assert_int_equal(pch_hash(pch_mix(4), 0xffffffff), 0x8e43cb7f);
	for (uint64_t i = 0; i < 1000000; i++)
		digest = fold(digest,
			      pch_hash(pch_mix(i), (uint32_t)(i * 2654435761) >> i % 32 ?: 1));
	assert_int_equal(digest, 0x9f7a30238a1c9ca);
}

static uint64_t key(const char *address, const char *client_text, enum pchlb_hash kind,
		    uint64_t seed)
{
	struct service service = { .options = { .seed = seed, .hash = kind } };
	struct table table __cleanup(table_free) = {};
	struct endpoint client;

	assert_int_equal(service_key_parse(address, &service.key), 0);
	assert_int_equal(endpoint_parse(client_text, &client), 0);
	table = table_build(&service);
	return table_key(&table, &client,
			 &(struct endpoint){ service.key.vip, service.key.port_min });
}

static void keys(void **state)
{
	const char *v4 = "203.0.113.7:40000", *v6 = "[2001:db8:c::7]:40000";

	assert_int_equal(key("198.18.0.1:80", v4, PCHLB_HASH_5_TUPLE, 0), 0xfb83f8cb2b8ac4df);
	assert_int_equal(key("198.18.0.1:53/udp", v4, PCHLB_HASH_3_TUPLE, 7), 0x4219ef8871776d0d);
	assert_int_equal(key("198.18.0.1:80", v4, PCHLB_HASH_SOURCE, UINT64_MAX),
			 0x73d935964f75d34b);
	assert_int_equal(key("[2001:db8::1]:443", v6, PCHLB_HASH_5_TUPLE, 0), 0x72013077b5b76e4);
	assert_int_equal(key("[2001:db8::1]:443/udp", v6, PCHLB_HASH_3_TUPLE, 7),
			 0xb64b8a320dca9114);
	assert_int_equal(key("[2001:db8::1]:443", v6, PCHLB_HASH_SOURCE, 0), 0x337e2eb287b54622);
}

static uint64_t mapping_digest(const struct service *service)
{
	uint32_t *mapping __free = map_keys(service, 100000);
	uint64_t digest = 0;

	for_each(number, mapping, 100000)
		digest = fold(digest, *number);
	return digest;
}

static void selection_and_fingerprint(void **state)
{
	struct service service __cleanup(service_free) = make_service(100);

	service.options.flows = PCHLB_FLOWS_STATELESS;
	assert_int_equal(mapping_digest(&service), 0xe73c91ad357c6902);
	remove_backend(&service, 7);
	remove_backend(&service, 50);
	add_backend(&service, 200, 5);
	remove_backend(&service, 20);
	backend_number(&service, 30)->options.shed = 35;
	assert_int_equal(mapping_digest(&service), 0x95caa0171c6f15eb);
	for (uint32_t i = 0; i < service.backend_count; i++)
		service.backends[i].options.state = i % 16 ? STATE_DOWN : STATE_UP;
	assert_int_equal(mapping_digest(&service), 0x25386247ca0b5699);
	assert_int_equal(service_fingerprint(&service), 0xe168bc58955ef6c6);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(hash),
		cmocka_unit_test(keys),
		cmocka_unit_test(selection_and_fingerprint),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
