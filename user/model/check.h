/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service's health check. */
#ifndef PCHLB_MODEL_CHECK_H
#define PCHLB_MODEL_CHECK_H

#include "abi/protocols.h"
#include "base/compiler.h"

struct service;

enum check_type {
	CHECK_NONE,
	CHECK_TCP,
	CHECK_HTTP,
	CHECK_HTTPS,
	CHECK_UDP,
};

enum check_via {
	VIA_BACKEND,
	VIA_VIP,
};

/* It has no padding, so that memcmp() compares two. */
struct check {
	uint32_t interval, timeout, jitter, slow_start;
	uint32_t port; /* 0 for the backend's, or else the service's */
	uint32_t status; /* 0 for any from 200 to 399 */
	uint8_t type, via, rise, fall;
	uint8_t verify;
	char host[255], path[256], send[256], expect[256], ca_file[256];
};

extern const struct check no_check; /* the defaults */

const struct check *check_of(const struct service *service);
enum pchlb_proto check_proto(const struct check *check);
int check_validate(const struct check *check, const struct service *service);

#endif
