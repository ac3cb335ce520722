/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Swapping in the programs of this release under traffic. */
#ifndef PCHLB_CONTROL_UPGRADE_H
#define PCHLB_CONTROL_UPGRADE_H

#include "store/core/balancer.h"

/* Fails if what the balancer holds would not fit. */
int upgrade_check(const struct balancer *balancer, const struct pchlb_limits *limits);
/* Keeps services, counters and flows. On failure the old programs go on running. */
int balancer_upgrade(struct balancer *balancer, const struct pchlb_limits *limits);

#endif
