/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Services that need the egress program, on interfaces that have no place for it. */
#ifndef PCHLB_CONTROL_EGRESS_H
#define PCHLB_CONTROL_EGRESS_H

#include "model/placement/plan.h"
#include "sys/hooks.h"

/* Fails if the plan starts a check via a VIP whose route leaves by such an interface. */
int egress_check_plan(const struct survey *survey, const struct plan *plan);

/* NAT still serves all other clients there, so this only warns, if @link is such an interface. */
void egress_warn(const struct link *link);
/* The same for each interface that has the balancer. */
void egress_warn_all(const struct survey *survey);

#endif
