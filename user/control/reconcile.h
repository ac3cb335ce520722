/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Keeping the attached programs complete and in agreement with each other. */
#ifndef PCHLB_CONTROL_RECONCILE_H
#define PCHLB_CONTROL_RECONCILE_H

#include "store/core/balancer.h"

/*
 * Finishes what "ip link", "tc" or a killed command left undone. Afterwards the maps have today's
 * layout, all interfaces share
 * one set of maps, each XDP program has its punt handler, and the egress program is attached if
 * any service has needed it.
 */
int reconcile(struct balancer *balancer);
/* The same after a change to the attachments, which makes the survey out of date. */
int reconcile_afresh(struct balancer *balancer);

/* Loads the program for @role with the balancer's maps, and attaches it. */
int load_and_attach(struct balancer *balancer, const struct link *link, enum hook hook,
		    enum role role);

/*
 * A probe borrows the egress program, which is attached for it if no service has needed it. The
 * probe renews its lease at least once a second, for which it needs no lock. If it is killed, the
 * lease ends and reconcile() removes the program. Only one probe runs at a time.
 */
int egress_borrow(struct balancer *balancer);
void egress_renew(struct balancer *balancer);
int egress_give_back(struct balancer *balancer);

#endif
