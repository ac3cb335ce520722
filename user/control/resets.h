/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Telling both ends of the connections that a change has ended, even if they are idle.
 *
 * A translation has the sequence numbers, so its ends get resets. In the other modes the client
 * gets a SYN-ACK from the VIP, and answers it with an ACK (RFC 5961, 4.2), which the datapath turns
 * into both resets. A bare SYN would do that too, but Linux's connection tracking, as in many
 * firewalls, takes it for invalid, and lets only a repeated SYN-ACK through.
 *
 * That takes time, since the rate is bounded. So it goes on after the change, without the lock.
 */
#ifndef PCHLB_CONTROL_RESETS_H
#define PCHLB_CONTROL_RESETS_H

#include "model/placement/plan.h"
#include "store/core/balancer.h"

/* Comes just after @plan has been published. It warns of a failure, since the change stands. */
void resets_begin(const struct balancer *balancer, const struct plan *plan);
/* Sends a few. Returns the milliseconds after which to call it again, or 0 if nothing is left. */
uint32_t resets_step(void);
/* Takes all the steps that are left. */
void resets_finish(void);

#endif
