/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What follows for a backend's health from the results of one of its checks. */
#ifndef PCHLB_HEALTH_VERDICT_H
#define PCHLB_HEALTH_VERDICT_H

#include "attempt.h"
#include "blame.h"

/* One check of a service, which its backends share. */
struct checked_service {
	struct check check;
	struct witnesses witnesses;
	uint8_t position, count; /* in the service's list, and of that list */
	bool has_connections;
};

struct verdict {
	struct service_key key;
	struct endpoint backend;
	struct names {
		const char *service, *backend; /* or NULL */
	} names;
	struct checked_service *service;
	struct backend_health health; /* as if this were the only check; its bits are the lowest */
	struct contact contact;
	uint32_t streak; /* of results against its state */
	uint32_t undecided; /* results in a row */
	bool explained; /* the log says why it is still unproven, or why its agent is ignored */
};

/* Brings the health up to date, and logs. Returns what the result counts as. */
enum outcome verdict_update(struct verdict *verdict, struct result *result);

#endif
