/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Where a program of ours is attached, and what it does there. */
#ifndef PCHLB_SYS_ATTACHMENT_H
#define PCHLB_SYS_ATTACHMENT_H

#include "link.h"
#include "model/interface/hook.h"

enum role {
	ROLE_BALANCER,
	ROLE_PUNT_HANDLER,
	ROLE_EGRESS, /* the balancer, for the host's own clients */
	ROLE_AGENT,
};

/* One of our programs on one interface. */
struct attachment {
	const struct link *link;
	enum hook hook;
	enum role role;
	/* Generic XDP has the native program, or an egress program has landed at ingress. */
	bool misplaced;
	bool tcx; /* it is not a filter */
	bool old_qdisc; /* its filter is on the ingress qdisc, and not on clsact */
	uint32_t program; /* its id */
	uint32_t handle, info; /* of a tc filter; info is its priority and protocol */
};

#endif
