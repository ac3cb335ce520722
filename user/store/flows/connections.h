/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Counting each backend's open connections from the tables, which costs packets nothing. */
#ifndef PCHLB_STORE_FLOWS_CONNECTIONS_H
#define PCHLB_STORE_FLOWS_CONNECTIONS_H

#include "model/service/service.h"
#include "store/core/balancer.h"

/* Sets "connections" in the backends of those of @services that record their flows. */
int connections_count(const struct balancer *balancer, struct services *services);

#endif
