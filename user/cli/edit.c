// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "control/update.h"
#include "difference.h"
#include "edit.h"
#include "model/placement/slots.h"
#include "model/service/addresses.h"
#include "model/service/validate.h"
#include "words.h"

int edit_open(struct edit *edit, const struct args *args)
{
	return balancer_open(&edit->balancer, args->dry_run ? READ : WRITE);
}

static int begin_with(struct edit *edit, const struct args *args, const struct service_key *key)
{
	if (edit_open(edit, args) || store_read_some(&edit->balancer, key, &edit->before))
		return -1;
	services_join(&edit->before);
	for_each(service, edit->before.items, edit->before.count)
		*append(edit->after.items, edit->after.count) = service_copy(service);
	return 0;
}

int edit_begin(struct edit *edit, const struct args *args)
{
	struct service_key key;

	return service_word_parse(args->words[0], &key) ?: begin_with(edit, args, &key);
}

int edit_begin_all(struct edit *edit, const struct args *args)
{
	return begin_with(edit, args, NULL);
}

static struct service *item_of(const struct services *services, size_t position)
{
	return position < services->count ? &services->items[position] : NULL;
}

int edit_place(struct edit *edit)
{
	for_each(service, edit->after.items, edit->after.count) {
		if (service_sort(service) || service_check(service))
			return -1;
		slots_place(service, item_of(&edit->before, service - edit->after.items));
	}
	return 0;
}

int edit_commit(struct edit *edit, const struct args *args)
{
	struct plan plan __cleanup(plan_free) = {};

	for (size_t i = 0; i < max(edit->before.count, edit->after.count); i++)
		plan_add(&plan, item_of(&edit->before, i), item_of(&edit->after, i));
	if (services_update(&edit->balancer, &plan, edit->after.items,
			    edit->renew_sources ? edit->after.count : 0))
		return -1;
	/* A slow reader of the output must not hold the lock. */
	balancer_close(&edit->balancer);
	if (args->dry_run || args->json || edit->always_report)
		difference_report(args, NULL, &plan);
	return 0;
}

void edit_free(struct edit *edit)
{
	balancer_close(&edit->balancer);
	services_free(&edit->before);
	services_free(&edit->after);
}
