/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading each CPU's runs of SYNs, and joining them into one history for each backend. */
#ifndef PCHLB_STORE_COUNTERS_SYN_RUNS_H
#define PCHLB_STORE_COUNTERS_SYN_RUNS_H

#include "model/service/service.h"
#include "store/core/balancer.h"

/* Sets "silent" in the services and their backends, whose traffic must have been read. */
int syn_runs_judge(const struct balancer *balancer, struct services *services);

#endif
