/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A short value that may hold any byte, such as what a check sends. */
#ifndef PCHLB_MODEL_SETTINGS_BYTES_H
#define PCHLB_MODEL_SETTINGS_BYTES_H

#include "base/text.h"

/* The bytes past @size are zero, so that memcmp() compares two. */
struct bytes {
	uint8_t size;
	uint8_t data[UINT8_MAX];
};

struct base64 {
	char s[(UINT8_MAX + 2) / 3 * 4 + 1];
};

int bytes_set(struct bytes *bytes, const void *data, size_t size);
int bytes_from_base64(struct bytes *bytes, const char *base64);
struct base64 bytes_base64(const struct bytes *bytes);
/* For messages. What is not printable ASCII is written like \x00. */
struct text bytes_text(const struct bytes *bytes);

/* A list of words has a zero byte after each. */
int words_add(struct bytes *words, const char *word);
/* As a shell would need them. */
struct text words_text(const struct bytes *words);

#define for_each_word(word, words)                           \
	for (const char *word = (const char *)(words)->data; \
	     word < (const char *)(words)->data + (words)->size; word += strlen(word) + 1)

#endif
