/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A health check. A service has a list of them, and a backend must pass all. */
#ifndef PCHLB_MODEL_CHECK_CHECK_H
#define PCHLB_MODEL_CHECK_CHECK_H

#include "abi/modes.h"
#include "abi/protocols.h"
#include "model/address/service_key.h"
#include "model/settings/bytes.h"
#include "model/settings/setting.h"
#include "model/settings/statuses.h"

#define MAX_CHECKS 8

/* A script finds these in its environment. In its arguments, $(NAME) stands for one. */
#define SCRIPT_ADDRESS "PCHLB_ADDRESS"
#define SCRIPT_PORT "PCHLB_PORT"
#define SCRIPT_SERVICE "PCHLB_SERVICE"

enum check_type {
	CHECK_NONE,
	CHECK_TCP,
	CHECK_HTTP,
	CHECK_HTTPS,
	CHECK_UDP,
	CHECK_DNS,
	CHECK_AGENT,
	CHECK_SCRIPT,
};

enum check_via {
	VIA_BACKEND,
	VIA_VIP,
};

enum check_initial {
	INITIAL_UP,
	INITIAL_DOWN,
};

enum check_on_failure {
	ON_FAILURE_DOWN,
	ON_FAILURE_DRAIN,
	ON_FAILURE_AUTO,
	ON_FAILURE_RESET,
};

/* It has no padding, so that memcmp() compares two. */
struct check {
	struct statuses status;
	uint32_t interval, timeout, jitter, slow_start;
	uint32_t port; /* 0 for the backend's, or else the service's */
	uint8_t type, via, rise, fall;
	uint8_t verify, require_reply, initial, on_failure, query_type;
	uint8_t slow_start_new, reserved[7];
	struct bytes send, expect, command;
	char host[255], path[256], ca_file[256], query[252];
};

extern const struct setting check_settings[];
extern const struct check no_check; /* the defaults */

enum pchlb_proto check_proto(const struct check *check);
/* For a service with this key and mode. */
int check_validate(const struct check *check, const struct service_key *key, enum pchlb_mode mode);

#endif
