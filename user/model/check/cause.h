/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Why a backend does not pass a check, in few enough bytes to be stored for each backend. */
#ifndef PCHLB_MODEL_CHECK_CAUSE_H
#define PCHLB_MODEL_CHECK_CAUSE_H

#include "check.h"

/* The numbers are stored in maps. */
enum cause_kind {
	CAUSE_NONE,
	CAUSE_ERROR, /* the detail is an errno */
	CAUSE_STATUS, /* of HTTP */
	CAUSE_UNEXPECTED,
	CAUSE_DNS,
	CAUSE_TLS,
	CAUSE_HTTP,
	CAUSE_EXIT, /* the detail is a script's status */
	CAUSE_SIGNAL,
	CAUSE_AGENT,
	CAUSE_WAY,
	CAUSE_NOT_RUN,
};

struct cause {
	uint8_t kind;
	uint8_t check; /* its position in the service's list */
	uint16_t detail;
};

/* @check is the one that the cause names. */
struct text cause_text(struct cause cause, const struct check *check);

#endif
