/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Numbers, names, switches and durations, as users write them. */
#ifndef PCHLB_BASE_PARSE_H
#define PCHLB_BASE_PARSE_H

#include "text.h"

/* Like 2, +2, 2.0, 0x1f or 2_000_000. */
int parse_number(const char *value, uint64_t low, uint64_t high, uint64_t *number);
/* The position of @value in a list that ends in NULL, as is_same_name() compares. */
int parse_name(const char *value, const char *const *names);
int parse_bool(const char *value);

/* Durations are in milliseconds. */
#define SECOND 1000ULL
#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)
#define NS_PER_MS 1000000ULL

/* Like 500ms, 1.5s, 1m30s or 15 min. A bare number is seconds. */
int parse_duration(const char *value, uint64_t low, uint64_t high, uint64_t *duration);
struct text duration_text(uint64_t duration);

#endif
