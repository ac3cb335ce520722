/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What follows for a backend's health from the results of its checks. */
#ifndef PCHLB_HEALTH_VERDICT_H
#define PCHLB_HEALTH_VERDICT_H

#include "attempt.h"
#include "blame.h"

/* A service's check, which its backends share. */
struct checked_service {
	struct check check;
	uint64_t heard; /* when any backend last answered, in milliseconds */
	uint64_t heard_remote; /* the same, of those that are not this host */
};

struct verdict {
	struct service_key key;
	struct endpoint backend;
	struct checked_service *service;
	struct backend_health health;
	struct contact contact;
	uint32_t streak; /* of results against its state */
	bool explained; /* the log says why it is still unproven, or why its agent is ignored */
};

/* Brings the health up to date, but for its ramp, and logs. Returns what the result counts as. */
enum outcome verdict_update(struct verdict *verdict, struct result *result);

#endif
