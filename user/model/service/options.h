/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The settings of services, backends and the balancer. One table for each gives the command's
 * flags and help, the keys of files and JSON, and the lines of a difference.
 */
#ifndef PCHLB_MODEL_SERVICE_OPTIONS_H
#define PCHLB_MODEL_SERVICE_OPTIONS_H

#include "service.h"

enum option_type {
	OPTION_NAME, /* one of @names */
	OPTION_NUMBER,
	OPTION_BOOL,
	OPTION_SEED, /* a number too large for JSON */
	OPTION_DURATION, /* milliseconds */
	OPTION_PREFIXES, /* struct prefix[2] */
	OPTION_LENGTHS, /* of prefixes: uint8_t[2], indexed by "is IPv4" */
	OPTION_TEXT,
	OPTION_BYTES, /* struct bytes */
	OPTION_STATUSES, /* struct statuses */
	OPTION_QUIC_ID, /* struct quic_id */
};

struct setting {
	const char *name;
	enum option_type type;
	size_t offset, size;
	const char *metavar; /* a "PORT" may be a name, and a "PERCENT" may end in its sign */
	const char *help;
	const char *const *names;
	uint64_t low, high;
	uint8_t tag; /* its number in the maps, which is never changed or reused; see pack.h */
};

/* Each table ends with a row that has no name. */
extern const struct setting service_settings[]; /* in struct service_options */
extern const struct setting backend_settings[]; /* in struct backend_options */
extern const struct setting check_settings[]; /* in struct check */
extern const struct setting discover_settings[]; /* in struct discover */
extern const struct setting mark_settings[]; /* in struct mark */
extern const struct setting past_settings[]; /* in struct past */
extern const struct setting agent_settings[]; /* in struct pchlb_agent_options */
extern const struct setting limit_settings[]; /* in struct pchlb_limits */

#define for_each_setting(setting, table) \
	for (const struct setting *setting = table; setting->name; setting++)

extern const char *const mode_names[];
extern const char *const state_names[];
extern const char *const family_names[]; /* indexed by "is IPv4" */

const struct setting *setting_find(const struct setting *table, const char *name);
int setting_parse(const struct setting *setting, const char *value, void *options);
struct text setting_text(const struct setting *setting, const void *options);
uint64_t setting_number(const struct setting *setting, const void *options);
void setting_set_number(const struct setting *setting, void *options, uint64_t number);
bool setting_differs(const struct setting *setting, const void *a, const void *b);
bool settings_differ(const struct setting *table, const void *a, const void *b);

extern const struct pchlb_limits default_limits;

/* Has 0 where the default is enough. */
struct pchlb_limits limits_beyond_default(struct pchlb_limits limits);
/* Fills in the limits that @wanted leaves at 0. */
struct pchlb_limits limits_complete(struct pchlb_limits wanted, const struct pchlb_limits *base);

#endif
