/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Putting the balancer on interfaces and taking it off. */
#ifndef PCHLB_CONTROL_ATTACH_H
#define PCHLB_CONTROL_ATTACH_H

#include "store/core/balancer.h"

/* Fails for what can be foreseen. Limits that are 0 are left as they are, or to their defaults. */
int balancer_check_attach(const struct balancer *balancer, const struct interfaces *wanted,
			  const struct pchlb_limits *limits);

typedef void (*attached_fn)(const char *name, const char *hook, void *data);

/*
 * Attaches to all of the interfaces or to none, making the balancer if there is none. One that
 * is attached at another hook moves without missing a packet. @changed hears of each change,
 * and with READ access, of each that there would be.
 */
int balancer_attach(struct balancer *balancer, const struct interfaces *wanted,
		    const struct pchlb_limits *limits, attached_fn changed, void *data);

/* The services are gone with the last interface. */
int balancer_detach(struct balancer *balancer, const struct interfaces *removed);

#endif
