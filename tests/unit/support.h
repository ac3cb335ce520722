/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Seeded keys, statistics and ready-made services for the unit tests. */
#ifndef PCHLB_TESTS_UNIT_SUPPORT_H
#define PCHLB_TESTS_UNIT_SUPPORT_H

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include "model/placement/slots.h"
#include "model/placement/table.h"
#include "model/service/options.h"

#undef fail /* cmocka has its own */
#include <cmocka.h>

/* The chance that a sound hash fails one test. The seeds are fixed, so no run is flaky. */
#define ALPHA 1e-4

/* A generator that shares nothing with the hash under test. */
void seed_random(unsigned long seed);
uint64_t random_key(void);
uint32_t random_below(uint32_t bound);

/* The p-value of a G-test of @counts against @shares, or against equal shares if that is NULL. */
double g_test(const uint32_t *counts, const double *shares, size_t buckets);

#define assert_fits(counts, shares, buckets, tests) \
	assert_above(g_test(counts, shares, buckets), ALPHA / (double)(size_t)(tests))
#define assert_above(value, bound) check_above(value, bound, #value, #bound, __FILE__, __LINE__)
#define assert_near(value, wanted, margin) assert_above(margin, fabs((value) - (wanted)))
void check_above(double high, double low, const char *high_text, const char *low_text,
		 const char *file, int line);

/* An ipip service whose backend number i is 10.0.0.0 + i + 1. */
struct service make_service(uint32_t backends);
void add_backend(struct service *service, uint32_t number, uint32_t weight);
void remove_backend(struct service *service, uint32_t number);
struct backend *backend_number(const struct service *service, uint32_t number);

#define NOWHERE UINT32_MAX

/* The number of the backend of each of @count keys, always the same keys. Free the array. */
uint32_t *map_keys(const struct service *service, size_t count);

#endif
