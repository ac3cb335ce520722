/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* One try at a health check. */
#ifndef PCHLB_DAEMON_ATTEMPT_H
#define PCHLB_DAEMON_ATTEMPT_H

#include "control/via_vip.h"
#include "http.h"

enum outcome {
	PASSED,
	FAILED,
	UNDECIDED, /* the fault is this host's, so it says nothing of the backend */
	OUTCOMES,
};

struct attempt {
	const struct check *check;
	struct endpoint to;
	struct steering steering; /* empty unless it goes through the VIP */
	void (*on_outcome)(struct attempt *attempt, enum outcome outcome, const char *why);

	/* While it runs. */
	struct event *event;
	struct transfer transfer;
	struct curl_slist *connect_to;
	char *body;
	size_t body_size;
	int local_error;
};

/* Calls on_outcome once, perhaps before it returns, unless it is stopped first. */
void attempt_start(struct attempt *attempt);
void attempt_stop(struct attempt *attempt);

#endif
