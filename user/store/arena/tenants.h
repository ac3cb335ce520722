/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the datapath knows of the NAT services apart from their blocks. See abi/eviction.h. */
#ifndef PCHLB_STORE_ARENA_TENANTS_H
#define PCHLB_STORE_ARENA_TENANTS_H

#include "model/placement/plan.h"
#include "store/core/balancer.h"

/* Before @plan is published. Its backends have their ids. */
int tenants_prepare(struct balancer *balancer, const struct plan *plan);
/* Afterwards. The translations of the backends that are down or gone then give way to new flows. */
void tenants_finish(struct balancer *balancer, const struct plan *plan);

#endif
