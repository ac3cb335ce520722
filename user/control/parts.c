// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/service/addresses.h"
#include "parts.h"

void parts_free(struct parts *parts)
{
	plan_free(&parts->plan);
	free(parts->renewed);
	services_free(&parts->before);
	services_free(&parts->after);
}

static void add_keys(struct service_keys *keys, const struct service *service)
{
	if (service)
		for_each_address(key, service)
			*append(keys->items, keys->count) = *key;
}

static bool has_parts(const struct change *change)
{
	const struct service *before = change->before, *after = change->after;

	return (before && before->others.count) || (after && after->others.count) ||
	       (before && after && !addresses_equal(before, after));
}

/* All addresses of the changes that have parts. A service with one address may gain or lose such.
 */
static struct service_keys involved_keys(const struct plan *plan)
{
	struct service_keys keys = {};

	for_each(change, plan->changes, plan->count) {
		if (!has_parts(change))
			continue;
		add_keys(&keys, change->before);
		add_keys(&keys, change->after);
	}
	sort(keys.items, keys.count, sizeof(*keys.items), by_service_key);
	return keys;
}

static bool is_among(const struct service_keys *sorted, const struct service_key *key)
{
	return search(key, sorted->items, sorted->count, sizeof(*key), by_service_key);
}

static int split(struct parts *parts, const struct balancer *balancer, const struct change *change)
{
	if (change->before)
		for_each_address(key, change->before)
			if (store_read(balancer, key,
				       append(parts->before.items, parts->before.count)))
				return -1;
	if (change->after)
		for_each_address(key, change->after)
			*append(parts->after.items, parts->after.count) =
				service_part(change->after, key);
	return 0;
}

static int by_change(const void *a, const void *b)
{
	return service_key_compare(change_key(a), change_key(b));
}

static int plan_parts(struct parts *parts, const struct balancer *balancer,
		      const struct service_keys *involved)
{
	struct plan *plan = &parts->plan;

	services_sort(&parts->before);
	services_sort(&parts->after);
	for_each(before, parts->before.items, parts->before.count)
		if (!services_find(&parts->after, &before->key))
			plan_add(plan, before, NULL);
	for_each(after, parts->after.items, parts->after.count) {
		const struct service *before = services_find(&parts->before, &after->key);
		size_t count = plan->count;

		if (!before && store_has(balancer, &after->key))
			return fail("another service has the address %s already",
				    service_key_text(&after->key).s);
		plan_add(plan, before, after);
		if (plan->count == count && is_among(involved, &after->key))
			*append(plan->changes, plan->count) = (struct change){ before, after };
	}
	sort(plan->changes, plan->count, sizeof(*plan->changes), by_change);
	return 0;
}

int parts_plan(struct parts *parts, const struct balancer *balancer, const struct plan *plan,
	       struct service *renewed, size_t count)
{
	struct service_keys involved __cleanup(service_keys_free) = involved_keys(plan);

	for_each(change, plan->changes, plan->count) {
		if (!is_among(&involved, change_key(change)))
			*append(parts->plan.changes, parts->plan.count) = *change;
		else if (split(parts, balancer, change))
			return -1;
	}
	for_each(service, renewed, count) {
		if (is_among(&involved, &service->key))
			continue;
		if (!service->others.count)
			*append(parts->renewed, parts->renewed_count) = service;
		else if (split(parts, balancer, &(struct change){ service, service }))
			return -1;
	}
	for_each(part, parts->after.items, count ? parts->after.count : 0)
		*append(parts->renewed, parts->renewed_count) = part;
	return plan_parts(parts, balancer, &involved);
}
