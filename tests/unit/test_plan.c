// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Plans where services have different owners. */
#include "model/placement/plan.h"
#include "support.h"

#define SERVICES(name) struct services name __cleanup(services_free) = {}

/* In the order of the ports. */
static struct service *add(struct services *services, uint16_t port, const char *owner)
{
	struct service *service = append(services->items, services->count);

	*service = make_service(2);
	service->key.port_min = service->key.port_max = port;
	snprintf(service->options.owner, sizeof(service->options.owner), "%s", owner);
	return service;
}

static void a_plan_removes_only_the_services_of_its_owner(void **state)
{
	const char *const owners[] = { DEFAULT_OWNER, "fleet" };
	SERVICES(before);

	add(&before, 1, owners[0]);
	add(&before, 2, owners[1]);
	for (size_t i = 0; i < ARRAY_SIZE(owners); i++) {
		struct plan plan __cleanup(plan_free) = {};

		assert_int_equal(plan_for_owner(&plan, owners[i], &before, &(struct services){}),
				 0);
		assert_int_equal(plan.count, 1);
		assert_ptr_equal(plan.changes[0].before, &before.items[i]);
		assert_null(plan.changes[0].after);
	}
}

static void what_a_plan_changes_or_adds_gets_its_owner(void **state)
{
	struct plan plan __cleanup(plan_free) = {};
	SERVICES(before);
	SERVICES(after);

	add(&before, 1, "fleet");
	add(&before, 2, "fleet");
	add(&before, 3, DEFAULT_OWNER);
	add(&after, 1, DEFAULT_OWNER);
	add(&after, 2, DEFAULT_OWNER)->options.seed++;
	add(&after, 4, DEFAULT_OWNER);
	assert_int_equal(plan_for_owner(&plan, "fleet", &before, &after), 0);
	assert_int_equal(plan.count, 2);
	assert_ptr_equal(plan.changes[0].before, &before.items[1]);
	assert_null(plan.changes[1].before);
	for (size_t i = 0; i < plan.count; i++) {
		assert_ptr_equal(plan.changes[i].after, &after.items[i + 1]);
		assert_string_equal(plan.changes[i].after->options.owner, "fleet");
	}
}

static void the_service_of_another_owner_cannot_be_taken(void **state)
{
	struct plan plan __cleanup(plan_free) = {};
	SERVICES(before);
	SERVICES(after);

	add(&before, 2, DEFAULT_OWNER);
	add(&after, 1, DEFAULT_OWNER);
	add(&after, 2, DEFAULT_OWNER);
	assert_int_equal(plan_for_owner(&plan, "fleet", &before, &after), -1);
	assert_non_null(strstr(failure(), "belongs to the source 'file', so 'fleet' cannot"));
	assert_int_equal(plan.count, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_plan_removes_only_the_services_of_its_owner),
		cmocka_unit_test(what_a_plan_changes_or_adds_gets_its_owner),
		cmocka_unit_test(the_service_of_another_owner_cannot_be_taken),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
