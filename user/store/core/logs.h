/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The packets that CPUs have logged, and whose flows are not in the flow table yet. */
#ifndef PCHLB_STORE_CORE_LOGS_H
#define PCHLB_STORE_CORE_LOGS_H

#include "balancer.h"

/*
 * Has the attached programs store them, as bpf/balancer/lookup/track.h explains. Returns 1 if a
 * program has gone since the survey, and so has left that to the others.
 */
int logs_store(const struct balancer *balancer);

#endif
