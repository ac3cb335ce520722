/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The forms of names, and telling what a user meant by a word that is not quite right. */
#ifndef PCHLB_BASE_NAMES_H
#define PCHLB_BASE_NAMES_H

#include "text.h"

/* The word that stands for every service. */
#define ALL_SERVICES "all"

/* Whether a service or a backend can be called so. No address has such a form. */
bool is_name(const char *value);
bool is_host_name(const char *value);

/* Whether two names differ only in case, hyphens, underscores and spaces. */
bool is_same_name(const char *a, const char *b);

/* The nearest so far to @word, of the names that it may be a typo of. */
struct guess {
	const char *word;
	const char *name; /* NULL if none is near */
	size_t distance;
};

void guess_consider(struct guess *guess, const char *name);
/* For a list that ends in NULL. */
struct guess guess_among(const char *word, const char *const *names);
/* The end of a message: "; did you mean 'NAME'?" with @prefix before the name, or nothing. */
struct text guess_text(struct guess guess, const char *prefix);

/* Describes the character at @at if it only looks like ASCII, as word processors write them. */
const char *lookalike_at(const char *at);

#endif
