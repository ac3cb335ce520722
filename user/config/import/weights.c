// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/service/options.h"
#include "weights.h"

#define FINE_SCALE 1000
#define COARSE_SCALE 100

static uint64_t total_weight(const struct services *services)
{
	uint64_t total = 0;

	for_each(service, services->items, services->count)
		total += service_weight(service);
	return total;
}

static uint32_t common_divisor(const struct service *service)
{
	uint32_t divisor = 0;

	for_each(backend, service->backends, service->backend_count) {
		for (uint32_t other = backend->options.weight; other;) {
			uint32_t rest = divisor % other;

			divisor = other;
			other = rest;
		}
	}
	return divisor;
}

static void divide_exactly(struct services *services)
{
	size_t changed = 0;

	for_each(service, services->items, services->count) {
		uint32_t divisor = common_divisor(service);

		if (divisor <= 1)
			continue;
		changed++;
		for_each(backend, service->backends, service->backend_count)
			backend->options.weight /= divisor;
	}
	if (changed)
		warn("each unit of weight takes a slot, so the weights of %zu service%s are divided "
		     "by their common factor; the shares stay the same",
		     changed, plural(changed));
}

/* Makes @scale the largest weight of each service that has one above @limit. */
static void scale_down(struct services *services, uint32_t limit, uint64_t scale)
{
	for_each(service, services->items, services->count) {
		uint32_t heaviest = 0;

		for_each(backend, service->backends, service->backend_count)
			heaviest = max(heaviest, backend->options.weight);
		if (heaviest <= limit)
			continue;
		warn("the weights of service %s pass %u, so they are scaled down and rounded",
		     service_key_text(&service->key).s, limit);
		for_each(backend, service->backends, service->backend_count)
			backend->options.weight =
				DIV_ROUND_UP(backend->options.weight * scale, heaviest);
	}
}

uint64_t weights_reduce(struct services *services)
{
	scale_down(services, MAX_WEIGHT, FINE_SCALE);
	if (total_weight(services) > default_limits.slots)
		divide_exactly(services);
	if (total_weight(services) > default_limits.slots)
		scale_down(services, FINE_SCALE, FINE_SCALE);
	if (total_weight(services) > MAX_SLOTS)
		scale_down(services, COARSE_SCALE, COARSE_SCALE);
	return total_weight(services);
}
