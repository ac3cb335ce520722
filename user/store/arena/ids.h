/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Ids for backends. Taking one sets its bit in the arena's bitmap, and nothing gives it back. When
 * those that have counters run out, the bitmap is rebuilt from the services that exist. So an id
 * cannot leak, and is not reused while a packet or a flow might still hold it.
 */
#ifndef PCHLB_STORE_ARENA_IDS_H
#define PCHLB_STORE_ARENA_IDS_H

#include "model/placement/plan.h"
#include "store/core/balancer.h"

/* Gives an id to all backends in the plan that lack one, and stores what goes with it. */
int ids_assign(struct balancer *balancer, const struct plan *plan);
/* Stores the same for a backend that brings its id from another generation. */
void ids_adopt(struct balancer *balancer, const struct backend *backend);
/* Expires the flows of all ids that are free. */
int ids_expire_free(const struct balancer *balancer);

#endif
