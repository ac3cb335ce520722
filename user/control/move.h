/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Moving the balancer to a new generation of maps under traffic: for other limits, or from an
 * earlier layout.
 *
 * The new generation gets a copy of the services, and then the programs are replaced one by one.
 * While programs of both generations run, they share NAT's translations and the flow tables
 * wherever the limits and the layouts allow. Otherwise each has a copy. So a command that is killed
 * halfway leaves a balancer that works.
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

/* Migrates a balancer of an earlier layout, and finishes a move that a killed command began. */
int move_if_due(struct balancer *balancer);

#endif
