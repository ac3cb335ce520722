/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From a plan for joined services to one for their parts. See model/service/addresses.h. */
#ifndef PCHLB_CONTROL_PARTS_H
#define PCHLB_CONTROL_PARTS_H

#include "store/store.h"

struct parts {
	struct plan plan;
	struct service **renewed;
	size_t renewed_count;
	struct services before,
		after; /* what those two point to, unless a service is left as it is */
};

/* @renewed is as for services_update(). If one part of a service changes, the plan has them all. */
int parts_plan(struct parts *parts, const struct balancer *balancer, const struct plan *plan,
	       struct service *renewed, size_t count);
void parts_free(struct parts *parts);

#endif
