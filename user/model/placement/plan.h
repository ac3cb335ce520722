/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The difference between the services that there are and those that are wanted. */
#ifndef PCHLB_MODEL_PLACEMENT_PLAN_H
#define PCHLB_MODEL_PLACEMENT_PLAN_H

#include "model/service/service.h"

/* One of the two is NULL for a service that comes or goes. The plan does not own them. */
struct change {
	const struct service *before;
	struct service *after;
};

struct plan {
	struct change *changes; /* sorted by key */
	size_t count;
};

static inline const struct service_key *change_key(const struct change *change)
{
	return change->after ? &change->after->key : &change->before->key;
}

/* Lets @after inherit the marks and handles of @before, and adds the change if there is any. */
void plan_add(struct plan *plan, const struct service *before, struct service *after);
struct plan plan_between(const struct services *before, struct services *after);
/*
 * Plans to make @after all the services of @owner, and leaves those of other owners as they are.
 * Fails if one of those has a key that is in @after.
 */
int plan_for_owner(struct plan *plan, const char *owner, const struct services *before,
		   struct services *after);
/* Adds the services exactly as they are, marks included. */
struct plan plan_adding(struct services *services);
void plan_free(struct plan *plan);

#endif
