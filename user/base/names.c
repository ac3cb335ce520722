// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>

#include "names.h"

#define SEPARATORS "-_ "
#define LONGEST_NAME 32

static bool is_same_letter(char a, char b)
{
	return tolower((unsigned char)a) == tolower((unsigned char)b);
}

bool is_same_name(const char *a, const char *b)
{
	while (*a && is_same_letter(*a, *b)) {
		a += 1 + strspn(a + 1, SEPARATORS);
		b += 1 + strspn(b + 1, SEPARATORS);
	}
	return !*a && !*b;
}

/* The fewest letters to add, drop, replace or swap with their neighbour to make @a into @b. */
static size_t edit_distance(const char *a, size_t a_len, const char *b, size_t b_len)
{
	size_t edits[LONGEST_NAME + 1][LONGEST_NAME + 1] = {};

	for (size_t i = 0; i <= a_len; i++) {
		for (size_t j = 0; j <= b_len; j++) {
			size_t best = i + j;

			if (i && j) {
				best = edits[i - 1][j - 1] + !is_same_letter(a[i - 1], b[j - 1]);
				best = min(best, edits[i - 1][j] + 1);
				best = min(best, edits[i][j - 1] + 1);
			}
			if (i > 1 && j > 1 && is_same_letter(a[i - 1], b[j - 2]) &&
			    is_same_letter(a[i - 2], b[j - 1]))
				best = min(best, edits[i - 2][j - 2] + 1);
			edits[i][j] = best;
		}
	}
	return edits[a_len][b_len];
}

void guess_consider(struct guess *guess, const char *name)
{
	size_t word_len = strlen(guess->word), name_len = strlen(name), distance;
	size_t shorter = min(word_len, name_len);

	if (word_len > LONGEST_NAME || name_len > LONGEST_NAME)
		return;
	distance = edit_distance(guess->word, word_len, name, name_len);
	/* A third of the letters may be wrong, or one of the two may abbreviate the other. */
	if (3 * distance > max(word_len, name_len) &&
	    (shorter < 3 || strncasecmp(guess->word, name, shorter) != 0))
		return;
	if (!guess->name || distance < guess->distance)
		*guess = (struct guess){ guess->word, name, distance };
}

struct guess guess_among(const char *word, const char *const *names)
{
	struct guess guess = { word };

	for (; *names; names++)
		guess_consider(&guess, *names);
	return guess;
}

struct text guess_text(struct guess guess, const char *prefix)
{
	return guess.name ? text("; did you mean '%s%s'?", prefix, guess.name) : text("%s", "");
}

const char *lookalike_at(const char *at)
{
	static const struct {
		const char *character, *description;
	} lookalikes[] = {
		{ "\u00a0", "a no-break space; type a plain space" },
		{ "\u202f", "a no-break space; type a plain space" },
		{ "\u2009", "a thin space; type a plain space" },
		{ "\u3000", "a full-width space; type a plain space" },
		{ "\u200b", "a zero-width space; remove it" },
		{ "\ufeff", "a byte-order mark; remove it" },
		{ "\u2011", "a no-break hyphen; type '-'" },
		{ "\u2013", "a dash; type '-'" },
		{ "\u2014", "a dash; type '-'" },
		{ "\u2212", "a minus sign; type '-'" },
		{ "\u2018", "a curly quote; type a straight one" },
		{ "\u2019", "a curly quote; type a straight one" },
		{ "\u201c", "a curly quote; type a straight one" },
		{ "\u201d", "a curly quote; type a straight one" },
	};

	if (!(*at & 0x80))
		return NULL;
	for_each(lookalike, lookalikes, ARRAY_SIZE(lookalikes))
		if (!strncmp(at, lookalike->character, strlen(lookalike->character)))
			return lookalike->description;
	/* U+FF01 to U+FF5E stand for all of ASCII. */
	if (strncmp(at, "\uff01", 3) >= 0 && strncmp(at, "\uff5e", 3) <= 0)
		return "a full-width character; type the plain one";
	return NULL;
}

static bool is_made_of_labels(const char *value, size_t longest)
{
	for (const char *c = value; *c; c++)
		if (!isalnum((unsigned char)*c) && !strchr("-_.", *c))
			return false;
	return strlen(value) <= longest;
}

bool is_name(const char *value)
{
	return isalpha((unsigned char)*value) && is_made_of_labels(value, 63) &&
	       strcmp(value, ALL_SERVICES) != 0;
}

/* Its last label starts with a letter, so that a mistyped address is not looked up. */
bool is_host_name(const char *value)
{
	size_t last = strlen(value);

	if (!isalnum((unsigned char)*value) || !is_made_of_labels(value, 253) ||
	    strstr(value, ".."))
		return false;
	for (last -= value[last - 1] == '.'; last && value[last - 1] != '.';)
		last--;
	return isalpha((unsigned char)value[last]) &&
	       (isalpha((unsigned char)*value) || strspn(value, "0123456789.") < last);
}
