/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Keeping VIPs from being the source of what this host sends to a backend. The kernel may prefer
 * one, as when keepalived has added it with the mask of the LAN. But a backend that has the VIP too
 * keeps its answers for itself, and the VIP may move to another node.
 */
#ifndef PCHLB_CONTROL_SOURCE_H
#define PCHLB_CONTROL_SOURCE_H

#include "model/placement/plan.h"
#include "store/arena/directory.h"
#include "sys/addresses.h"
#include "sys/route.h"

/* It reads what it needs only once, so it must not outlive a change of services or addresses. */
struct source_choice {
	/* The VIPs are those of these three, of which any may be NULL. */
	const struct services *services;
	const struct balancer *balancer;
	const struct plan *plan;

	struct entries stored;
	struct service_key *planned;
	size_t planned_count;
	struct host_addresses own;
	bool has_keys, has_addresses;
};

void source_choice_free(struct source_choice *choice);
/* Gives @path another address of its interface in place of a VIP. Returns whether it did. */
bool source_avoid_vip(struct source_choice *choice, struct path *path);

#endif
