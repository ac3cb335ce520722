// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Flows as they come in real life must spread like random ones. */
#include <arpa/inet.h>

#include "support.h"

#define FLOWS 64512

typedef void (*pattern_fn)(struct endpoint *client, uint32_t i);

static void sequential_ports(struct endpoint *client, uint32_t i)
{
	client->port = 1024 + i;
}

static void sequential_addresses(struct endpoint *client, uint32_t i)
{
	client->addr.words[3] = htonl(ntohl(client->addr.words[3]) + i);
}

static void one_host_in_each_network(struct endpoint *client, uint32_t i)
{
	client->addr.words[3] ^= htonl(i << 8);
}

static void address_and_port_in_step(struct endpoint *client, uint32_t i)
{
	sequential_ports(client, i);
	sequential_addresses(client, i);
}

static void sequential_subnets(struct endpoint *client, uint32_t i)
{
	client->addr.words[1] = htonl(i);
}

static void subnet_repeated_in_the_host_part(struct endpoint *client, uint32_t i)
{
	client->addr.words[1] = client->addr.words[3] = htonl(i);
}

/* The top bit of each byte, which a multiplication alone would lose. */
static void scattered_bits(struct endpoint *client, uint32_t i)
{
	for (int bit = 0; bit < 16; bit++)
		client->addr.bytes[bit] ^= (i >> bit & 1) << 7;
}

static void assert_balanced(const char *first, pattern_fn pattern, enum pchlb_hash hash)
{
	static const uint32_t sizes[] = { 2, 3, 10, 12, 64, 100, 257, 1000 };

	for_each(n, sizes, ARRAY_SIZE(sizes)) {
		for (uint64_t seed = 0; seed < 8; seed++) {
			struct service service __cleanup(service_free) = make_service(*n);
			struct table table __cleanup(table_free) = {};
			uint32_t counts[1000] = {};
			struct endpoint base;

			service.options.seed = seed;
			service.options.hash = hash;
			table = table_build(&service);
			assert_int_equal(endpoint_parse(first, &base), 0);
			for (uint32_t i = 0; i < FLOWS; i++) {
				struct endpoint client = base;

				pattern(&client, i);
				counts[pch_hash(
					table_key(&table, &client,
						  &(struct endpoint){ service.key.vip, 80 }),
					*n)]++;
			}
			assert_fits(counts, NULL, *n, ARRAY_SIZE(sizes) * 8);
		}
	}
}

static void one_client_with_sequential_ports(void **state)
{
	assert_balanced("203.0.113.7:1", sequential_ports, PCHLB_HASH_5_TUPLE);
	assert_balanced("[2001:db8::7]:1", sequential_ports, PCHLB_HASH_5_TUPLE);
	assert_balanced("203.0.113.7:1", address_and_port_in_step, PCHLB_HASH_5_TUPLE);
}

static void sequential_addresses_with_one_port(void **state)
{
	for (enum pchlb_hash hash = PCHLB_HASH_5_TUPLE; hash <= PCHLB_HASH_SOURCE; hash++) {
		assert_balanced("100.64.0.0:40000", sequential_addresses, hash);
		assert_balanced("100.0.0.1:40000", one_host_in_each_network, hash);
	}
}

static void ipv6_clients_that_differ_in_a_few_bits(void **state)
{
	static const pattern_fn patterns[] = { sequential_addresses, sequential_subnets,
					       subnet_repeated_in_the_host_part, scattered_bits };

	for_each(pattern, patterns, ARRAY_SIZE(patterns)) {
		assert_balanced("[2001:db8::1]:40000", *pattern, PCHLB_HASH_5_TUPLE);
		assert_balanced("[2001:db8::1]:40000", *pattern, PCHLB_HASH_SOURCE);
	}
}

static uint64_t key_of(enum pchlb_hash hash, const char *service_text, const char *client_text,
		       uint64_t seed)
{
	struct service service = { .options = { .seed = seed, .hash = hash } };
	struct table table __cleanup(table_free) = {};
	struct endpoint client;

	assert_int_equal(service_key_parse(service_text, &service.key), 0);
	assert_int_equal(endpoint_parse(client_text, &client), 0);
	table = table_build(&service);
	return table_key(&table, &client,
			 &(struct endpoint){ service.key.vip, service.key.port_min });
}

static void each_hash_sees_its_own_fields(void **state)
{
	for (enum pchlb_hash hash = PCHLB_HASH_5_TUPLE; hash <= PCHLB_HASH_SOURCE; hash++) {
		uint64_t key = key_of(hash, "198.18.0.1:80", "10.1.1.1:5", 0);
		bool ports = hash == PCHLB_HASH_5_TUPLE, service = hash != PCHLB_HASH_SOURCE;

		assert_true(key != key_of(hash, "198.18.0.1:80", "10.1.1.1:5", 1));
		assert_true(key != key_of(hash, "198.18.0.1:80", "10.1.1.2:5", 0));
		assert_int_equal(key != key_of(hash, "198.18.0.1:80", "10.1.1.1:6", 0), ports);
		assert_int_equal(key != key_of(hash, "198.18.0.1:81", "10.1.1.1:5", 0), ports);
		assert_int_equal(key != key_of(hash, "198.18.0.2:80", "10.1.1.1:5", 0), service);
		assert_int_equal(key != key_of(hash, "198.18.0.1:80/udp", "10.1.1.1:5", 0),
				 service);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(one_client_with_sequential_ports),
		cmocka_unit_test(sequential_addresses_with_one_port),
		cmocka_unit_test(ipv6_clients_that_differ_in_a_few_bits),
		cmocka_unit_test(each_hash_sees_its_own_fields),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
