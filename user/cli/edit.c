// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "control/update.h"
#include "difference.h"
#include "edit.h"
#include "model/placement/slots.h"
#include "model/service/validate.h"

int edit_begin(struct edit *edit, const struct args *args, bool adding)
{
	if (service_key_parse(args->words[0], &edit->key))
		return EXIT_USAGE;
	if (balancer_open(&edit->balancer, args->dry_run ? READ : WRITE))
		return -1;
	if (adding) {
		if (store_has(&edit->balancer, &edit->key))
			return fail("service %s exists already; change it with 'pchlb service set'",
				    service_key_text(&edit->key).s);
		edit->after = service_default();
		edit->after.key = edit->key;
		return 0;
	}
	if (store_read(&edit->balancer, &edit->key, &edit->before))
		return -1;
	edit->existed = true;
	edit->after = service_copy(&edit->before);
	return 0;
}

int edit_place(struct edit *edit)
{
	if (service_sort(&edit->after) || service_check(&edit->after))
		return -1;
	slots_place(&edit->after, &edit->before);
	return 0;
}

int edit_commit(struct edit *edit, const struct args *args)
{
	struct plan plan __cleanup(plan_free) = {};

	plan_add(&plan, edit->existed ? &edit->before : NULL, edit->remove ? NULL : &edit->after);
	if (services_update(&edit->balancer, &plan, &edit->after, edit->renew_sources ? 1 : 0))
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
	service_free(&edit->before);
	service_free(&edit->after);
	free(edit->named);
}
