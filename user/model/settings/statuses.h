/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A set of HTTP status codes. */
#ifndef PCHLB_MODEL_SETTINGS_STATUSES_H
#define PCHLB_MODEL_SETTINGS_STATUSES_H

#include "base/text.h"

#define FIRST_STATUS 100
#define LAST_STATUS 599

struct statuses {
	uint64_t bitmap[LAST_STATUS / 64 + 1];
};

/* Codes and ranges like 200-299, between commas or spaces. "0" is the empty set. */
int statuses_parse(const char *value, struct statuses *statuses);
struct text statuses_text(const struct statuses *statuses);
/* The empty set stands for 200 to 399. */
bool statuses_accept(const struct statuses *statuses, long status);

#endif
