/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Making a new balancer. */
#ifndef PCHLB_CONTROL_CREATE_H
#define PCHLB_CONTROL_CREATE_H

#include "store/core/balancer.h"

/*
 * Makes the maps of a new balancer, but for those that it has been given already. They last only if
 * a program is attached before closing. @translations is -1, or an array of them that it will
 * share.
 */
int balancer_create(struct balancer *balancer, const struct pchlb_limits *limits, int translations);
/* Readies a balancer for its first service. */
int balancer_set_up(struct balancer *balancer);

#endif
