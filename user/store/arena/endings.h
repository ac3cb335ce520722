/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Which backends have their connections reset. bpf/balancer/reply/ending.h acts on that. */
#ifndef PCHLB_STORE_ARENA_ENDINGS_H
#define PCHLB_STORE_ARENA_ENDINGS_H

#include "model/placement/plan.h"
#include "store/core/balancer.h"

/* Comes before @plan is published. The mark does nothing while its backend is still alive. */
void endings_mark(struct balancer *balancer, const struct plan *plan);

#endif
