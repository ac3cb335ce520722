/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The one sysctl that the datapath's route lookups need: forwarding, on loopback alone. */
#ifndef PCHLB_CONTROL_FORWARDING_H
#define PCHLB_CONTROL_FORWARDING_H

#include "store/core/balancer.h"

/* Whether the datapath can look up the routes of a family. */
bool forwarding_suffices(const struct survey *survey, bool v4);
/* Makes it so, or warns. */
void forwarding_ensure(struct balancer *balancer, const struct survey *survey, bool v4);
void forwarding_restore(struct balancer *balancer);
bool forwarding_is_on(const char *interface, bool v4);

#endif
