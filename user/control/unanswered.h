/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A VIP inside the subnet of an attached interface gets packets only if some host answers ARP or
 * neighbour discovery for it, or if the router has a route for it. The balancer answers neither.
 */
#ifndef PCHLB_CONTROL_UNANSWERED_H
#define PCHLB_CONTROL_UNANSWERED_H

#include "model/placement/plan.h"
#include "sys/addresses.h"
#include "sys/hooks.h"

struct unanswered_vip {
	union pchlb_addr addr;
	const struct link *link;
};

/* The VIPs that this host does not answer for. Their links have been asked whether another does. */
struct unanswered {
	struct unanswered_vip *items;
	size_t count;
	struct host_addresses own;
};

/*
 * Takes the VIPs of any service, and keeps those that belong in the list. Of a prefix it takes the
 * first few.
 */
void unanswered_add(struct unanswered *unanswered, const struct survey *survey,
		    const struct service_key *key);
/* Whether another host has answered by now, as a VRRP master does for its standby. */
bool is_answered_elsewhere(const struct unanswered_vip *vip);
struct text unanswered_text(const struct unanswered_vip *vip);
/* The command that makes this host answer. */
struct text unanswered_fix(const struct unanswered_vip *vip);
void unanswered_free(struct unanswered *unanswered);

/* Warns of the services that @plan adds. */
void unanswered_warn(const struct survey *survey, const struct plan *plan);

#endif
