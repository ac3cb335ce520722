/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Reading, writing and comparing the fields of a struct by a table. One table gives the command's
 * flags and help, the keys of files and JSON, and the lines of a difference.
 */
#ifndef PCHLB_MODEL_SETTINGS_SETTING_H
#define PCHLB_MODEL_SETTINGS_SETTING_H

#include "base/text.h"

enum option_type {
	OPTION_NAME, /* one of @names */
	OPTION_NUMBER,
	OPTION_BOOL,
	OPTION_SEED, /* a number too large for JSON */
	OPTION_DURATION, /* milliseconds */
	OPTION_PREFIXES, /* struct prefix[2] */
	OPTION_LENGTHS, /* of prefixes: uint8_t[2], indexed by "is IPv4" */
	OPTION_TEXT,
	OPTION_SYMBOL, /* see base/symbol.h */
	OPTION_BYTES, /* struct bytes */
	OPTION_WORDS, /* struct bytes, with a zero after each word */
	OPTION_STATUSES, /* struct statuses */
	OPTION_QUIC_ID, /* struct quic_id */
};

/* Another word for one of a setting's names. */
struct synonym {
	const char *word, *name;
};

/* A table of these ends with a row that has no name. */
struct setting {
	const char *name;
	enum option_type type;
	size_t offset, size;
	const char *metavar; /* a "PORT" may be a name, and a "PERCENT" may end in its sign; a
				"NAME" or "HOST" is checked */
	const char *help;
	const char *const *names;
	const struct synonym *synonyms; /* NULL, or ends with a row that has no word */
	uint64_t low, high;
	uint8_t tag; /* its number in the maps, which is never changed or reused; see pack.h */
};

/* The offset and the size in a row. */
#define FIELD(type, field) offsetof(struct type, field), sizeof(((struct type *)0)->field)

#define for_each_setting(setting, table) \
	for (const struct setting *setting = table; setting->name; setting++)

extern const char *const family_names[]; /* indexed by "is IPv4" */

const struct setting *setting_find(const struct setting *table, const char *name);
/* A list of words gets @value as one more. */
int setting_parse(const struct setting *setting, const char *value, void *options);
struct text setting_text(const struct setting *setting, const void *options);
uint64_t setting_number(const struct setting *setting, const void *options);
void setting_set_number(const struct setting *setting, void *options, uint64_t number);
bool setting_differs(const struct setting *setting, const void *a, const void *b);
bool settings_differ(const struct setting *table, const void *a, const void *b);

#endif
