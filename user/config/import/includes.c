// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <dirent.h>
#include <errno.h>
#include <sys/stat.h>

#include "base/error.h"
#include "base/memory.h"
#include "base/text.h"
#include "includes.h"

#define MAX_COMMAS 12 /* each one may double the number of patterns */

static size_t *visit_count; /* glob() passes no context to its callbacks */

static void *open_folder(const char *path)
{
	errno = ENOENT;
	return ++*visit_count > MAX_INCLUDE_VISITS ? NULL : opendir(path);
}

static struct dirent *read_folder(void *folder)
{
	return readdir(folder);
}

static void close_folder(void *folder)
{
	closedir(folder);
}

/* The folder's name is not a pattern, so its special characters are escaped. */
static char *whole_pattern(const char *pattern, const char *from)
{
	size_t folder_len = *pattern == '/' ? 0 : basename(from) - from;
	char *whole = allocate(2 * folder_len + strlen(pattern) + 1, 1), *out = whole;

	for_each(c, from, folder_len) {
		if (strchr("*?[]{}\\", *c))
			*out++ = '\\';
		*out++ = *c;
	}
	memcpy(out, pattern, strlen(pattern) + 1);
	return whole;
}

int includes_find(glob_t *matches, const char *pattern, const char *from, size_t *visits)
{
	char *whole __free = whole_pattern(pattern, from);
	size_t commas = 0;

	*matches = (glob_t){ .gl_opendir = open_folder,
			     .gl_readdir = read_folder,
			     .gl_closedir = close_folder,
			     .gl_stat = stat,
			     .gl_lstat = lstat };
	for (const char *c = pattern; *c; c++)
		commas += *c == ',';
	if (commas > MAX_COMMAS)
		return fail("the pattern %s has more than %d commas; use several includes",
			    quoted(pattern).s, MAX_COMMAS);
	visit_count = visits;
	if (glob(whole, GLOB_BRACE | GLOB_ALTDIRFUNC, NULL, matches) == GLOB_NOSPACE)
		return fail("out of memory");
	*visits += max(matches->gl_pathc, (size_t)1);
	if (*visits > MAX_INCLUDE_VISITS)
		return fail("the includes pass the limit of %d files and folders",
			    MAX_INCLUDE_VISITS);
	return 0;
}
