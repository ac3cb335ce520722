/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The containers of one service, and which of them are ready to be its backends. */
#ifndef PCHLB_DISCOVERY_DOCKER_ROSTER_H
#define PCHLB_DISCOVERY_DOCKER_ROSTER_H

#include "containers.h"
#include "loop/loop.h"

struct container {
	struct listed listed;
	struct inspected inspected;
	struct roster *roster;
	struct endpoint at; /* has no address if listed.problem says why */
	uint64_t inspect_at; /* in the milliseconds of now_ms(), like the next two */
	uint64_t stopping_until;
	uint64_t found_at;
	bool was_inspected;
	bool is_new; /* so a backend at its address is left from another container */
	bool accepts, refused; /* connections; neither is set until the first attempt has ended */
	bool explained; /* the log says that it does not accept them */
	struct event *attempt; /* waits for a connection, or for the time to try again */
};

struct roster {
	struct service service; /* as it was when the roster was made */
	struct container **items; /* sorted by id */
	size_t count;
	bool known; /* a list has come */
};

/* These three raise the pending flag if the backends may have to change. */
void roster_take_listing(struct roster *roster, const struct listing *listing);
void roster_take_inspected(struct roster *roster, const char *id, const struct inspected *now);
/* Returns whether the event may concern this service. */
bool roster_take_event(struct roster *roster, const struct container_event *event);

/* A container that is due to be inspected, or NULL. */
const struct container *roster_to_inspect(const struct roster *roster);
void roster_inspect_later(struct roster *roster, const char *id);
/* For when events may have been missed. */
void roster_inspect_all(struct roster *roster);

/*
 * Makes the service's backends the ready containers, and those that are draining. Without
 * @may_grow, none joins and no weight rises. Leaves the slots stale. Returns whether a container
 * is waiting for this change to be written.
 */
bool roster_report(struct roster *roster, struct service *service, bool may_grow);
void roster_free(struct roster *roster);

#endif
