// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <time.h>

#include "marks.h"
#include "model/service/addresses.h"
#include "model/service/health.h"
#include "model/service/options.h"
#include "plan.h"
#include "slots.h"

/* Returns whether the backends differ. */
static bool inherit(struct service *after, const struct service *before)
{
	uint32_t *positions __free = match_backends(after, before);
	bool differs = before->backend_count != after->backend_count;

	after->serves_here |= before->serves_here;
	for (uint32_t i = 0; i < after->backend_count; i++) {
		struct backend *backend = &after->backends[i];
		const struct backend *old;

		if (positions[i] == HOLE) {
			differs = true;
			continue;
		}
		old = &before->backends[positions[i]];
		backend->handle = old->handle;
		backend->source = old->source;
		differs |= memcmp(&backend->health, &old->health, sizeof(old->health)) != 0;
		differs |= memcmp(&backend->options, &old->options, sizeof(old->options)) != 0;
	}
	return differs;
}

void plan_add(struct plan *plan, const struct service *before, struct service *after)
{
	uint32_t now = time(NULL);

	if (after) {
		service_settle_health(after, before);
		marks_update(after, before, now);
	}
	if (!before || !after || inherit(after, before) || !slots_equal(before, after) ||
	    !marks_equal(before, after, now) || !allow_equal(&before->allow, &after->allow) ||
	    settings_differ(service_settings, &before->options, &after->options) ||
	    !checks_equal(before, after) || !addresses_equal(before, after) ||
	    memcmp(discover_of(before), discover_of(after), sizeof(struct discover)) != 0)
		*append(plan->changes, plan->count) = (struct change){ before, after };
}

struct plan plan_between(const struct services *before, struct services *after)
{
	struct plan plan = {};
	size_t i = 0, j = 0;

	while (i < before->count || j < after->count) {
		int order;

		if (i == before->count || j == after->count)
			order = i == before->count ? 1 : -1;
		else
			order = service_key_compare(&before->items[i].key, &after->items[j].key);
		plan_add(&plan, order <= 0 ? &before->items[i] : NULL,
			 order >= 0 ? &after->items[j] : NULL);
		i += order <= 0;
		j += order >= 0;
	}
	return plan;
}

int plan_for_owner(struct plan *plan, const char *owner, const struct services *before,
		   struct services *after)
{
	struct plan whole __cleanup(plan_free) = {};

	for_each(service, after->items, after->count) {
		const struct service *old = services_find(before, &service->key);

		if (old && strcmp(old->options.owner, owner) != 0)
			return fail("service %s belongs to the source %s, so %s cannot have it; "
				    "remove it there, or choose another address",
				    service_key_text(&old->key).s, quoted(old->options.owner).s,
				    quoted(owner).s);
		snprintf(service->options.owner, sizeof(service->options.owner), "%s", owner);
	}
	whole = plan_between(before, after);
	for_each(change, whole.changes, whole.count)
		if (!change->before || !strcmp(change->before->options.owner, owner))
			*append(plan->changes, plan->count) = *change;
	return 0;
}

struct plan plan_adding(struct services *services)
{
	struct plan plan = {};

	for_each(service, services->items, services->count)
		*append(plan.changes, plan.count) = (struct change){ NULL, service };
	return plan;
}

void plan_free(struct plan *plan)
{
	free(plan->changes);
	*plan = (struct plan){};
}
