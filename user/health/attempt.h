/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* One try at a health check. */
#ifndef PCHLB_HEALTH_ATTEMPT_H
#define PCHLB_HEALTH_ATTEMPT_H

#include "control/via_vip.h"
#include "loop/http.h"
#include "script.h"

enum outcome {
	PASSED,
	FAILED,
	UNDECIDED, /* the fault is this host's, so it says nothing of the backend */
	OUTCOMES,
};

struct result {
	enum outcome outcome;
	bool unanswered; /* it failed in a way that a broken network or a slow daemon may cause */
	bool has_connected; /* so the network works */
	struct cause cause; /* why it did not pass, but for the check's position */
	struct text why; /* it did not pass; or an agent's reply */
};

struct attempt {
	const struct check *check;
	const struct service_key *service;
	struct endpoint to;
	struct steering steering;
	void (*on_outcome)(struct attempt *attempt, struct result *result);
	uint32_t timeout; /* in milliseconds */

	/* While it runs. */
	struct event *event;
	struct transfer transfer;
	struct curl_slist *connect_to;
	char *body;
	size_t body_size;
	char *curl_error;
	uint64_t deadline; /* for a reply on a connection, or for a late ICMP error */
	int local_error;
	bool has_connected;
	uint16_t query_id;
};

/* Calls on_outcome once, perhaps before it returns, unless it is stopped first. */
void attempt_start(struct attempt *attempt);
void attempt_stop(struct attempt *attempt);

#endif
