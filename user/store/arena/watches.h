/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The times until which slots are watched and past tables held. abi/watch.h explains them. */
#ifndef PCHLB_STORE_ARENA_WATCHES_H
#define PCHLB_STORE_ARENA_WATCHES_H

#include "model/placement/plan.h"
#include "store/core/clock.h"

struct watches {
	const struct balancer *balancer;
	struct pchlb_watches *all;
	struct pchlb_holds *holds; /* only to be read */
};

/* The first call maps them. */
int watches_open(struct watches *watches, const struct balancer *balancer, bool writable);
void watches_close(struct watches *watches);

/* These do as a packet does. The times are ticks. */
void watches_raise(const struct watches *watches, const struct service *service, uint32_t slot,
		   uint32_t until);
void watches_hold(const struct watches *watches, const struct service *service, uint32_t now,
		  uint32_t until);
union pchlb_hold watches_hold_of(const struct watches *watches, const struct service *service);
/* This one lasts while some flow that a change has moved finds no room. */
union pchlb_hold watches_postponement(const struct watches *watches, const struct service *service);

/*
 * Brings the histories of services that have just been read up to the present. It drops what has
 * lapsed, works out the times of the rest, and sets the share of slots that are watched.
 */
int watches_read(const struct balancer *balancer, struct service *services, size_t count);

/*
 * Gives each service of @plan its history, and watches the slots that change. This comes before the
 * change is published, and is harmless if it never is.
 */
int watches_prepare(struct balancer *balancer, const struct plan *plan, const struct clock *clock);

/*
 * Has a second-chance service note the flows of its draining backends for some seconds more. A UDP
 * flow that is first seen after the Unix time @old_flows_until is taken for a new one.
 */
int watches_await_drain(const struct balancer *balancer, const struct service *service,
			uint64_t old_flows_until);

#endif
