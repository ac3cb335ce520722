/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Telling the datapath what it cannot ask the kernel about this host. See abi/host.h. */
#ifndef PCHLB_CONTROL_HOST_H
#define PCHLB_CONTROL_HOST_H

#include "store/core/balancer.h"

/*
 * The MAC addresses that are ours, and whether routes depend on the interface where a packet
 * arrives.
 */
int publish_arrivals(const struct balancer *balancer, const struct survey *survey);
/* This reads the whole table of neighbours, so it is not done for every change. */
int publish_permanent_neighbours(const struct balancer *balancer);

#endif
