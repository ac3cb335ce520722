/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Ids for backends. Taking one sets its bit in the arena's bitmap, and nothing
 * gives it back: when they run out, the bitmap is rebuilt from the services that exist. So an id
 * cannot leak, and is not reused while a packet might still hold it.
 */
#ifndef PCHLB_STORE_IDS_H
#define PCHLB_STORE_IDS_H

#include "balancer.h"
#include "model/plan.h"

/* Takes over the ids and the backends' records of another balancer, as far as there is room. */
void ids_copy(struct balancer *to, const struct balancer *from);

/* Gives an id to all in the plan that lack one, and writes the records of the new backends. */
int ids_assign(struct balancer *balancer, const struct plan *plan);

#endif
