/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Opening the balancer of this network namespace. The kernel holds all of its state, which is found
 * through the attached program, so one that "ip link" or "tc" attached is as good as our own.
 */
#ifndef PCHLB_CONTROL_OPEN_H
#define PCHLB_CONTROL_OPEN_H

#include "store/core/balancer.h"

/* Declares a balancer that is closed at the end of its scope. */
#define BALANCER(name) struct balancer name __cleanup(balancer_close) = { .lock = -1 }

/* Locks the namespace and looks for its balancer. Finding none is no failure. */
int balancer_find(struct balancer *balancer, enum access access);
/* The same, but there must be one. */
int balancer_open(struct balancer *balancer, enum access access);
/* Opens a balancer that no program leads to, after balancer_find() has found none. */
int balancer_open_maps(struct balancer *balancer, const struct maps *maps);
/* Opens the generation before @balancer if one of its programs is attached, or else leaves @old. */
int balancer_find_predecessor(struct balancer *old, const struct balancer *balancer);
/* Brings the maps that @balancer has been given into memory. */
int balancer_map(struct balancer *balancer);
void balancer_close(struct balancer *balancer);

/* 1 if the attached program uses this balancer's maps, 0 if it has its own. */
int balancer_owns(const struct balancer *balancer, const struct attachment *attachment);

#endif
