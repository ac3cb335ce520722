/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Whose fault it is when a backend does not answer a check. A dead backend and a broken way to it
 * look the same from a socket. So this asks three questions:
 *
 * - Is the way sound, as far as the kernel can tell?
 * - Can another backend stand in? If none can, moving a flow gains nothing.
 * - Does the network work? A backend on another host that answers shows so. So do clients whose
 *   packets keep coming for the silent one.
 *
 * The backend takes the blame, and may lose its flows, if all three answers are yes. A flow that is
 * no connection loses nothing by moving. So clients that wait in vain move it off a broken way too.
 */
#ifndef PCHLB_HEALTH_BLAME_H
#define PCHLB_HEALTH_BLAME_H

#include "way.h"

enum blame {
	BLAME_BACKEND,
	BLAME_UNCLEAR, /* it gets no new flows, and keeps those that it has */
	BLAME_PENDING, /* the gateway has only now been asked */
	BLAME_HOST, /* which reaches none of the service's backends, so nothing changes */
};

/* All times here are those of now_ms(), and 0 for never. */

/* When one check of a service last heard from any of its backends. */
struct witnesses {
	uint64_t answered;
	uint64_t answered_remotely; /* by one that is not this host */
	uint64_t passed;
};

/* What one check knows of one backend. */
struct contact {
	struct path way; /* by which it has answered, or else by which it was first asked */
	uint64_t way_noted;
	/* The rest is of the time since its last answer. */
	uint64_t first_miss, last_miss;
	uint32_t joint_misses; /* before each of which another backend has answered again */
	uint64_t last_fault;
	struct text fault; /* of the way at the last miss, or empty */
	uint64_t packets, packets_read; /* the clients' count, and when it was first read */
	uint64_t first_client, last_client; /* when that count was seen to rise */
};

/* An attempt that has had no answer. */
struct miss {
	uint32_t timeout;
	bool has_connected;
	bool breaks_if_moved; /* a flow of its service */
};

void contact_answered(struct contact *contact, const union pchlb_addr *backend, bool passed,
		      struct witnesses *witnesses);
/* For a backend that has missed: how many packets clients have ever sent to it. */
void contact_count_clients(struct contact *contact, uint64_t packets);
/* If the way is broken, it says how in contact->fault. */
enum blame contact_missed(struct contact *contact, const union pchlb_addr *backend,
			  const struct miss *miss, const struct witnesses *witnesses);

#endif
