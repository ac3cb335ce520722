// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>

#include "base/memory.h"
#include "source.h"

#define MAX_FILE ((size_t)MAX_FILE_MIB << 20)
#define BYTE_ORDER_MARK "\ufeff"

/* As source.text. */
static char *plain_lines(const char *bytes, size_t size)
{
	size_t mark = strlen(BYTE_ORDER_MARK);
	char *lines = allocate(size + 1, 1), *out = lines, last = 0;

	for (size_t i = strncmp(bytes, BYTE_ORDER_MARK, mark) ? 0 : mark; i < size; i++) {
		if (bytes[i] == '\r')
			*out++ = '\n';
		else if (bytes[i] && (bytes[i] != '\n' || last != '\r'))
			*out++ = bytes[i];
		if (bytes[i])
			last = bytes[i];
	}
	return lines;
}

void source_set(struct source *source, const char *path, const void *bytes, size_t size)
{
	source->path = path;
	source->name = plain_or_quoted(path ?: "stdin");
	source->bytes = memcpy(allocate(size + 1, 1), bytes, size);
	source->size = size;
	source->text = plain_lines(source->bytes, size);
}

/* Stops once it has more than MAX_FILE. */
static char *read_all(FILE *file, size_t *size)
{
	char *bytes = NULL;
	size_t room = 0;

	for (*size = 0; *size == room && room <= MAX_FILE;) {
		room = min(2 * room + BUFSIZ, MAX_FILE + 1);
		bytes = must_have(realloc(bytes, room));
		*size += fread(bytes + *size, 1, room - *size, file);
	}
	return bytes;
}

int source_read(struct source *source, const char *path)
{
	bool piped = !strcmp(path, "-");
	const char *name = piped ? "stdin" : path;
	FILE *file = piped ? stdin : fopen(path, "re");
	char *bytes __free = NULL;
	size_t size;
	int error;

	if (!file)
		return fail("cannot open %s: %s", quoted(path).s, strerror(errno));
	bytes = read_all(file, &size);
	error = ferror(file) ? errno : 0;
	if (!piped)
		fclose(file);
	if (error)
		return fail("cannot read %s: %s", quoted(name).s, strerror(error));
	if (size > MAX_FILE)
		return fail("%s is larger than the limit of %d MiB", quoted(name).s, MAX_FILE_MIB);
	source_set(source, piped ? NULL : path, bytes, size);
	return 0;
}

void source_free(struct source *source)
{
	free(source->bytes);
	free(source->text);
}

struct text source_line(const struct source *source, size_t line)
{
	const char *start = source->text;

	for (; line > 1 && strchr(start, '\n'); line--)
		start = strchr(start, '\n') + 1;
	return text("%.*s", (int)strcspn(start, "\n"), start);
}

size_t source_line_at(const struct source *source, size_t offset)
{
	char *before __free = plain_lines(source->bytes, offset);
	size_t line = 1;

	for (const char *at = before; (at = strchr(at, '\n')); at++)
		line++;
	return line;
}

int source_fail_encoding(const struct source *source, size_t offset, const char *problem)
{
	struct text file = shell_word(source->path ?: "FILE");
	const char *likely = "CP1252";

	if (strlen(source->bytes) < source->size)
		likely = memmem(source->bytes, source->size, "\0\0\0", 3) ? "UTF-32" : "UTF-16";
	return fail_at(
		source, source_line_at(source, offset),
		"this is not UTF-8 text (%s); unless the file is damaged, convert it from its "
		"encoding, like this: iconv -f %s -t UTF-8 %s > %s.utf8",
		problem, likely, file.s, file.s);
}

int source_check_no_nul(const struct source *source)
{
	size_t len = strlen(source->bytes);

	return len < source->size ? source_fail_encoding(source, len, "a NUL byte") : 0;
}
