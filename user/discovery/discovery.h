/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Taking services' backends from a container engine. */
#ifndef PCHLB_DISCOVERY_DISCOVERY_H
#define PCHLB_DISCOVERY_DISCOVERY_H

#include "config/config.h"
#include "store/core/balancer.h"

/* Starts to watch for the services of a file that has just been applied. It cannot fail. */
int discovery_configure(struct balancer *balancer, struct config *config);
/* Starts and stops watching to match @services. */
void discovery_follow(const struct services *services);
/*
 * Attaches to the containers' bridges, and writes the backends last found. A service that cannot
 * be changed is logged, and holds up no other.
 */
void discovery_write(struct balancer *balancer);
void discovery_stop(void);

#endif
