/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A file's text, in whatever encoding it was saved. */
#ifndef PCHLB_CONFIG_SOURCE_H
#define PCHLB_CONFIG_SOURCE_H

#include "base/error.h"
#include "base/text.h"

#define MAX_FILE_MIB 128

/* Stands in for each byte that is not UTF-8, so that a comment in a code page does no harm. */
#define REPLACEMENT "\xef\xbf\xbd"

struct source {
	struct text name; /* for messages */
	char *text; /* UTF-8 with LF line ends, no byte-order mark, and no NUL but the last */
	size_t size;
};

/* "-" is standard input. */
int source_read(struct source *source, const char *path);
int source_decode(struct source *source, const char *name, const void *bytes, size_t size);
void source_free(struct source *source);

/* The start of a line, counted from 1, or all of it that fits. */
struct text source_line(const struct source *source, size_t line);

#define fail_at(source, line, ...) \
	(set_failure(__VA_ARGS__), fail_in("%s:%zu", (source)->name.s, (size_t)(line)))

#endif
