/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Whose fault it is when a backend does not answer its checks. A dead backend and a broken way to
 * it look the same from a socket, so this asks the kernel about the way, and takes the answers of
 * the service's other backends as a sign that the network works.
 */
#ifndef PCHLB_HEALTH_BLAME_H
#define PCHLB_HEALTH_BLAME_H

#include "base/text.h"
#include "sys/route.h"

enum blame {
	BLAME_BACKEND,
	BLAME_UNCLEAR, /* or this host cannot reach it, but reaches others that can stand in */
	BLAME_PENDING, /* the gateway has only now been asked */
	BLAME_HOST, /* which reaches none of the service's backends */
};

/* What is known of one backend. Times are those of now_ms(), and 0 for never. */
struct contact {
	struct path way; /* by which it has answered */
	uint64_t way_noted;
	uint64_t first_miss, last_miss; /* since its last answer */
	uint8_t doubts; /* how many more misses it takes to blame the backend */
	bool others_answered; /* before the last miss */
	struct text fault; /* of the way at the last miss, or empty */
};

void contact_answered(struct contact *contact, const union pchlb_addr *backend);
/* @service_heard is when any backend of the service last answered. It may replace @why. */
enum blame contact_missed(struct contact *contact, const union pchlb_addr *backend,
			  uint32_t timeout, uint64_t service_heard, struct text *why);

#endif
