/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The VIPs' routes in a spare table, which a routing daemon announces. All need WRITE access. */
#ifndef PCHLB_CONTROL_ANNOUNCE_H
#define PCHLB_CONTROL_ANNOUNCE_H

#include "model/service.h"
#include "store/balancer.h"

typedef void (*announced_fn)(const union pchlb_addr *vip, bool announced);

/* Leaves a route for each VIP that has a service with enough backends. @changed may be NULL. */
int announce_vips(const struct balancer *balancer, announced_fn changed);
int withdraw_vips(uint32_t table, announced_fn changed);
/* Moves to another table, or with 0 to none. The new one is left to announce_vips(). */
int announce_set_table(struct balancer *balancer, uint32_t table);

#endif
