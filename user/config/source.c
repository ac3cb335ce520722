// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <iconv.h>
#include <sys/stat.h>

#include "base/memory.h"
#include "source.h"

#define MAX_FILE ((size_t)MAX_FILE_MIB << 20)

/* By the byte-order mark, or else by where an ASCII first character has its zeros. */
static const char *wide_encoding(const unsigned char *b, size_t size)
{
	if (size < 4)
		return NULL;
	if (!b[0] && !b[1] && b[3])
		return "UTF-32BE";
	if (b[0] && !b[2] && !b[3])
		return "UTF-32LE";
	if ((b[0] == 0xfe && b[1] == 0xff) || (!b[0] && b[1]))
		return "UTF-16BE";
	if ((b[0] == 0xff && b[1] == 0xfe) || (b[0] && !b[1]))
		return "UTF-16LE";
	return NULL;
}

static char *narrow(const char *encoding, const void *bytes, size_t *size)
{
	size_t in_left = *size, out_left = 2 * *size;
	char *result = allocate(out_left, 1), *in = (char *)bytes, *out = result;
	iconv_t converter = iconv_open("UTF-8", encoding);

	if (converter == (iconv_t)-1 && errno == ENOMEM)
		out_of_memory();
	if (converter != (iconv_t)-1) {
		iconv(converter, &in, &in_left, &out, &out_left);
		iconv_close(converter);
	}
	*size = out - result;
	if (!in_left)
		return result;
	free(result);
	return NULL;
}

/* The length of the printable character beyond ASCII at @b, or 0. */
static size_t character_len(const unsigned char *b, size_t left)
{
	static const uint32_t lowest[] = { 0, 0, 0xa0, 0x800, 0x10000 };
	size_t len = b[0] >= 0xf8 ? 0 : b[0] >= 0xf0 ? 4 : b[0] >= 0xe0 ? 3 : b[0] >= 0xc0 ? 2 : 0;
	uint32_t code = b[0] & 0x7f >> len;

	if (!len || len > left)
		return 0;
	for (size_t i = 1; i < len; i++) {
		if ((b[i] & 0xc0) != 0x80)
			return 0;
		code = code << 6 | (b[i] & 0x3f);
	}
	/* Also refused: the separators that libyaml would end a comment at. */
	if (code < lowest[len] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff) ||
	    code == 0xfffe || code == 0xffff || code == 0x2028 || code == 0x2029)
		return 0;
	return len;
}

static int clean(struct source *source, const unsigned char *b, size_t size)
{
	char *out = source->text = allocate(size + 1, strlen(REPLACEMENT));
	size_t line = 1;

	size -= size && b[size - 1] == 0x1a; /* the end-of-file mark of DOS */
	for (size_t i = size >= 3 && !memcmp(b, "\xef\xbb\xbf", 3) ? 3 : 0; i < size;) {
		size_t len = (b[i] >= ' ' && b[i] <= '~') || b[i] == '\t' ?
				     1 :
				     character_len(b + i, size - i);

		if (len) {
			out = mempcpy(out, b + i, len);
		} else if (b[i] == '\r' || b[i] == '\n') {
			len = b[i] == '\r' && i + 1 < size && b[i + 1] == '\n' ? 2 : 1;
			*out++ = '\n';
			line++;
		} else if (b[i]) {
			out = stpcpy(out, REPLACEMENT);
		} else {
			return fail_at(source, line,
				       "there is a NUL byte, so this is not text, or the "
				       "file is damaged; save it again as UTF-8");
		}
		i += len ?: 1;
	}
	source->size = out - source->text;
	return 0;
}

int source_decode(struct source *source, const char *name, const void *bytes, size_t size)
{
	const char *encoding = wide_encoding(bytes, size);
	char *narrowed __free = encoding ? narrow(encoding, bytes, &size) : NULL;

	source->name = plain_or_quoted(name);
	if (encoding && !narrowed)
		return fail(
			"%s: it starts as %s but is cut short or damaged; save it again as UTF-8",
			source->name.s, encoding);
	return clean(source, narrowed ?: bytes, size);
}

static bool is_too_large(FILE *file)
{
	struct stat status;

	return !fstat(fileno(file), &status) && (size_t)status.st_size > MAX_FILE;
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
	size_t size = MAX_FILE + 1;
	int error;

	if (!file)
		return fail("cannot open %s: %s", quoted(path).s, strerror(errno));
	if (!is_too_large(file))
		bytes = read_all(file, &size);
	error = ferror(file) ? errno : 0;
	if (!piped)
		fclose(file);
	if (error)
		return fail("cannot read %s: %s", quoted(name).s, strerror(error));
	if (size > MAX_FILE)
		return fail("%s is larger than the limit of %d MiB", quoted(name).s, MAX_FILE_MIB);
	return source_decode(source, name, bytes, size);
}

void source_free(struct source *source)
{
	free(source->text);
	source->text = NULL;
}

struct text source_line(const struct source *source, size_t line)
{
	const char *start = source->text;

	for (; line > 1 && strchr(start, '\n'); line--)
		start = strchr(start, '\n') + 1;
	return text("%.*s", (int)strcspn(start, "\n"), start);
}
