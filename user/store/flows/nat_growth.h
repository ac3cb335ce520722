/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Making the table of translations larger while packets use it. No translation moves. */
#ifndef PCHLB_STORE_FLOWS_NAT_GROWTH_H
#define PCHLB_STORE_FLOWS_NAT_GROWTH_H

#include "store/core/balancer.h"

/* The most translations that the table can grow to. It is 0 if there is no table. */
uint32_t nat_growth_limit(const struct balancer *balancer);
/* If this fails or is killed, the table has its old size, and a second call goes on. */
int nat_grow(struct balancer *balancer, uint32_t flows);

#endif
