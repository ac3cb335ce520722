/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A copy of the balancer's state, taken so that the lock is not held while it is printed. */
#ifndef PCHLB_STORE_VIEW_H
#define PCHLB_STORE_VIEW_H

#include "store.h"
#include "store/core/presence.h"
#include "store/counters/counters.h"
#include "store/flows/nat_load.h"

struct view {
	struct interfaces interfaces;
	struct services services; /* with their traffic, and that of each backend */
	struct pchlb_stats stats;
	struct pchlb_limits limits;
	struct usage usage;
	struct nat_load nat; /* see view_add_nat_load() */
	struct absence daemon;
	bool whole; /* all services, not just one */
	bool withdrawn;
};

/* Of one service, or of all if @key is NULL. */
int view_read(struct view *view, const struct balancer *balancer, const struct service_key *key);
/* This reads the whole table of translations, so it lets other commands run first. */
int view_add_nat_load(struct view *view, struct balancer *balancer);
/* The same, of the flow table too. Then it joins the services, so it comes last. */
int view_add_connections(struct view *view, struct balancer *balancer);
void view_free(struct view *view);

#endif
