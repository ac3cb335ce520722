/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What an import cannot carry over. Each remark is printed once, with its first line. */
#ifndef PCHLB_CONFIG_IMPORT_NOTES_H
#define PCHLB_CONFIG_IMPORT_NOTES_H

#include "base/error.h"

struct place {
	const char *file;
	size_t line;
};

struct notes {
	struct note **items;
	size_t count;
	void *index;
};

void notes_add(struct notes *notes, struct place place, const char *format, ...) __printf(3, 4);
void notes_print(const struct notes *notes);
void notes_free(struct notes *notes);

#define fail_at_place(place, ...) \
	(set_failure(__VA_ARGS__), fail_in("%s:%zu", (place).file, (place).line))

#endif
