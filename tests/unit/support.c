// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <gsl/gsl_cdf.h>
#include <gsl/gsl_rng.h>

#include "support.h"

#define FIRST_BACKEND 0x0a000001

static gsl_rng *generator;

void seed_random(unsigned long seed)
{
	generator = generator ?: gsl_rng_alloc(gsl_rng_mt19937);
	gsl_rng_set(generator, seed);
}

uint64_t random_key(void)
{
	uint64_t high = gsl_rng_get(generator);

	return high << 32 | gsl_rng_get(generator);
}

uint32_t random_below(uint32_t bound)
{
	return gsl_rng_uniform_int(generator, bound);
}

double g_test(const uint32_t *counts, const double *shares, size_t buckets)
{
	double total = 0, g = 0, possible = 0;

	for (size_t i = 0; i < buckets; i++)
		total += counts[i];
	assert_true(total > 0);
	for (size_t i = 0; i < buckets; i++) {
		double expected = total * (shares ? shares[i] : 1.0 / (double)buckets);

		if (counts[i] && expected == 0)
			return 0;
		possible += expected > 0;
		g += counts[i] ? 2 * counts[i] * log(counts[i] / expected) : 0;
	}
	/* Williams' correction, for buckets of modest size. */
	return possible < 2 ? 1 :
			      gsl_cdf_chisq_Q(g / (1 + (possible + 1) / (6 * total)), possible - 1);
}

void check_above(double high, double low, const char *high_text, const char *low_text,
		 const char *file, int line)
{
	if (high > low)
		return;
	print_error("%s = %g is not above %s = %g\n", high_text, high, low_text, low);
	_fail(file, line);
}

static struct endpoint numbered(uint32_t number)
{
	struct endpoint at = {};

	pchlb_addr_set_v4(&at.addr, htonl(FIRST_BACKEND + number));
	return at;
}

static void append_backend(struct service *service, uint32_t number, uint32_t weight)
{
	*append(service->backends, service->backend_count) =
		(struct backend){ numbered(number), { .weight = weight } };
}

struct service make_service(uint32_t backends)
{
	struct service service = service_default();

	assert_int_equal(service_key_parse("198.18.0.1:80", &service.key), 0);
	service.options.mode = PCHLB_MODE_IPIP;
	for (uint32_t i = 0; i < backends; i++)
		append_backend(&service, i, 1);
	slots_place(&service, NULL);
	return service;
}

void add_backend(struct service *service, uint32_t number, uint32_t weight)
{
	struct service before __cleanup(service_free) = service_copy(service);

	append_backend(service, number, weight);
	assert_int_equal(service_sort(service), 0);
	slots_place(service, &before);
}

void remove_backend(struct service *service, uint32_t number)
{
	struct service before __cleanup(service_free) = service_copy(service);
	struct backend *backend = backend_number(service, number);

	*backend = service->backends[--service->backend_count];
	assert_int_equal(service_sort(service), 0);
	slots_place(service, &before);
}

struct backend *backend_number(const struct service *service, uint32_t number)
{
	struct endpoint at = numbered(number);

	return service_backend(service, &at);
}

uint32_t *map_keys(const struct service *service, size_t count)
{
	struct table table __cleanup(table_free) = table_build(service);
	uint32_t *numbers = allocate(count, sizeof(*numbers));

	for (size_t i = 0; i < count; i++) {
		struct pchlb_choice choice;

		numbers[i] = NOWHERE;
		if (table_choose(&table, pch_mix(i), &choice))
			numbers[i] = ntohl(service->backends[choice.backend].at.addr.words[3]) -
				     FIRST_BACKEND;
	}
	return numbers;
}
