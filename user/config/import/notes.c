// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <search.h>
#include <stdarg.h>

#include "base/memory.h"
#include "base/text.h"
#include "notes.h"

struct note {
	char *message;
	struct text file;
	size_t line;
	bool elsewhere; /* it holds for other lines too */
};

static int by_message(const void *a, const void *b)
{
	return strcmp(((const struct note *)a)->message, ((const struct note *)b)->message);
}

void notes_add(struct notes *notes, struct place place, const char *format, ...)
{
	char message[1024];
	struct note wanted = { message, text("%s", place.file), place.line }, *note, **found;
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	found = tfind(&wanted, &notes->index, by_message);
	if (found) {
		(*found)->elsewhere |=
			(*found)->line != place.line || strcmp((*found)->file.s, place.file) != 0;
		return;
	}
	note = duplicate(&wanted, 1, sizeof(wanted));
	note->message = duplicate(message, strlen(message) + 1, 1);
	must_have(tsearch(note, &notes->index, by_message));
	*append(notes->items, notes->count) = note;
}

void notes_print(const struct notes *notes)
{
	for_each(note, notes->items, notes->count)
		warn("%s:%zu: %s%s", (*note)->file.s, (*note)->line, (*note)->message,
		     (*note)->elsewhere ? " (also on other lines)" : "");
}

static void note_free(void *note)
{
	free(((struct note *)note)->message);
	free(note);
}

void notes_free(struct notes *notes)
{
	tdestroy(notes->index, note_free);
	free(notes->items);
}
