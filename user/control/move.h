/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Moving the balancer to a new generation of maps under traffic: for other limits, or from the
 * layout of release 0.1.
 *
 * The new generation gets a copy of the services, and then the programs are replaced one by one.
 * While programs of both generations run, they share the flow table and NAT's translations wherever
 * the limits allow, which in a migration is always. So it does not matter which of them a packet
 * meets, and a command that is killed halfway leaves a balancer that works.
 */
#ifndef PCHLB_CONTROL_MOVE_H
#define PCHLB_CONTROL_MOVE_H

#include "model/service/service.h"
#include "store/core/balancer.h"

/* @services are the balancer's. */
bool move_keeps_translations(const struct balancer *balancer, const struct services *services,
			     const struct pchlb_limits *limits);

/*
 * Afterwards @balancer is the new generation. On failure it is still the old one, which still runs.
 */
int move_to_new_maps(struct balancer *balancer, const struct pchlb_limits *limits);

/* Migrates a balancer of layout 1, and finishes a move that a killed command began. */
int move_if_due(struct balancer *balancer);

#endif
