// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <sys/stat.h>
#include <sys/utsname.h>

#include "base/memory.h"
#include "includes.h"
#include "keepalived_text.h"
#include "spaces.h"

#define MAX_LEVELS 32 /* of includes, parameters and sequences within each other */
#define MAX_PARAMETERS 1000
#define MAX_EXPANDED ((size_t)MAX_FILE_MIB << 20)
#define LINE_COST 16 /* bytes; so that empty lines count against that limit too */
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

struct parameter {
	char *name, *value;
};

/* A file that is being read. */
struct frame {
	const struct frame *outer;
	const char *path;
	struct stat status;
};

struct reading {
	struct keepalived_file *file;
	const struct frame *frame;
	struct place at;
	struct parameter *parameters;
	size_t parameter_count, expanded, visits;
	int levels;
};

#define fail_here(reading, ...) fail_at_place((reading)->at, __VA_ARGS__)
#define note_here(reading, ...) notes_add((reading)->file->tree.notes, (reading)->at, __VA_ARGS__)

static int read_line(struct reading *reading, const char *line);
static int read_source(struct reading *reading, const struct source *source, const char *name,
		       const struct frame *frame);

static int spend(struct reading *reading, size_t bytes)
{
	reading->expanded += bytes + LINE_COST;
	if (reading->expanded > MAX_EXPANDED)
		return fail_here(
			reading,
			"with its includes and parameters, the file passes the limit of %d MiB",
			MAX_FILE_MIB);
	return 0;
}

static struct parameter *find_parameter(const struct reading *reading, const char *name, size_t len)
{
	for_each(parameter, reading->parameters, reading->parameter_count)
		if (!strncmp(parameter->name, name, len) && !parameter->name[len])
			return parameter;
	return NULL;
}

static int define(struct reading *reading, const char *name, size_t len, const char *value)
{
	struct parameter *parameter = find_parameter(reading, name, len);

	if (!parameter && reading->parameter_count == MAX_PARAMETERS)
		return fail_here(reading, "there are more than %d parameters", MAX_PARAMETERS);
	if (!parameter) {
		parameter = append(reading->parameters, reading->parameter_count);
		parameter->name = must_have(strndup(name, len));
	}
	free(parameter->value);
	parameter->value = must_have(strdup(value + strspn(value, " ")));
	return 0;
}

/* The length of NAME if @line starts with "$NAME=", or else 0. */
static size_t definition_len(const char *line)
{
	size_t len = *line == '$' ? strspn(line + 1, NAME_CHARACTERS) : 0;

	return len && line[len + 1] == '=' ? len : 0;
}

/* A copy of @line with its first known $NAME or ${NAME} replaced, or NULL if it has none. */
static char *substitute(const struct reading *reading, const char *line)
{
	for (const char *at = line; (at = strchr(at, '$')); at++) {
		bool braced = at[1] == '{';
		const char *name = at + 1 + braced, *end = name + strspn(name, NAME_CHARACTERS);
		const struct parameter *parameter = find_parameter(reading, name, end - name);
		char *result = NULL;

		if (!parameter || (braced ? *end != '}' : *end && *end != ' '))
			continue;
		if (asprintf(&result, "%.*s%s%s", (int)(at - line), line, parameter->value,
			     end + braced) < 0)
			result = NULL;
		return must_have(result);
	}
	return NULL;
}

/* "@name" and "@^name" choose lines by the host's name. */
static int read_conditional(struct reading *reading, const char *line)
{
	bool negated = line[1] == '^';
	const char *name = line + 1 + negated;
	size_t len = strcspn(name, " ");
	struct utsname host = {};

	uname(&host);
	host.nodename[strcspn(host.nodename, ".")] = '\0';
	note_here(reading, "lines that start with '@' are chosen by this host's name, %s",
		  quoted(host.nodename).s);
	if ((strlen(host.nodename) == len && !strncmp(host.nodename, name, len)) == negated)
		return 0;
	return read_line(reading, name + len);
}

/*
 * "~SEQ(name, start, step, end) line" repeats the line. The step, and then the start, may be
 * absent.
 */
static int read_sequence(struct reading *reading, const char *line)
{
	const char *name = strchr(line, '(') + 1 + strspn(strchr(line, '(') + 1, " ");
	size_t len = strspn(name, NAME_CHARACTERS), count = 0;
	char *at = (char *)name + len;
	long numbers[3], start, step, end;

	while (*(at += strspn(at, " ")) == ',' && count < ARRAY_SIZE(numbers))
		numbers[count++] = (int)strtol(at + 1, &at, 0);
	if (!len || !count || *at != ')' || (count == 3 && !numbers[1]))
		return fail_here(reading, "write a sequence like ~SEQ(N, 1, 9)");
	end = numbers[count - 1];
	start = count > 1 ? numbers[0] : end < 0 ? -1 : 1;
	step = count > 2 ? numbers[1] : end < start ? -1 : 1;
	for (long n = start; step > 0 ? n <= end : n >= end; n += step)
		if (define(reading, name, len, text(line[4] == 'x' ? "%lx" : "%ld", n).s) ||
		    read_line(reading, at + 1))
			return -1;
	return 0;
}

static int include_file(struct reading *reading, const char *path)
{
	struct source source __cleanup(source_free) = {};
	struct keepalived_file *file = reading->file;
	struct frame frame = { reading->frame, path };
	char *name;

	if (stat(path, &frame.status))
		return fail_here(reading, "cannot include %s: %s", quoted(path).s, strerror(errno));
	/* Reading a pipe, a device or an "empty" file of /proc might never end. */
	if (!S_ISREG(frame.status.st_mode) || !frame.status.st_size) {
		note_here(reading, "%s is empty or not a plain file, so it is not included",
			  quoted(path).s);
		return 0;
	}
	for (const struct frame *outer = frame.outer; outer; outer = outer->outer)
		if (outer->status.st_dev == frame.status.st_dev &&
		    outer->status.st_ino == frame.status.st_ino)
			return fail_here(reading, "%s includes itself; remove one of the includes",
					 quoted(path).s);
	/* To source_read(), a bare "-" is standard input. */
	if (source_read(&source, strcmp(path, "-") ? path : "./-") || source_check_no_nul(&source))
		return fail_here(reading, "%s", failure());
	name = must_have(strdup(source.name.s));
	*append(file->names, file->name_count) = name;
	return spend(reading, source.size) ? -1 : read_source(reading, &source, name, &frame);
}

/* "include", or one of its strict forms such as "includea". */
static bool is_include(const char *line)
{
	return !strncmp(line, "include", 7) &&
	       (line[7] == ' ' || (line[7] && strchr("rmwba", line[7]) && line[8] == ' '));
}

static int read_include(struct reading *reading, const char *line)
{
	const char *start = line + 8 + strspn(line + 8, " \"");
	char *pattern __free = must_have(strndup(start, strcspn(start, "\"")));
	glob_t matches __cleanup(globfree) = {};

	/* The text may come from another machine, whose files these are not. */
	if (!reading->frame->path) {
		note_here(reading, "%s is not included from standard input; give the file's name",
			  quoted(pattern).s);
		return 0;
	}
	if (includes_find(&matches, pattern, reading->frame->path, &reading->visits))
		return fail_here(reading, "%s", failure());
	if (!matches.gl_pathc && strchr("mwa", line[7]))
		return fail_here(reading, "no file matches %s", quoted(pattern).s);
	if (!matches.gl_pathc)
		note_here(reading, "no file matches %s, so nothing is included", quoted(pattern).s);
	for_each(path, matches.gl_pathv, matches.gl_pathc)
		if (include_file(reading, *path))
			return -1;
	return 0;
}

static int interpret(struct reading *reading, const char *line)
{
	size_t len = definition_len(line);
	char *replaced __free = NULL;

	if (*line == '@')
		return read_conditional(reading, line);
	if (len)
		return define(reading, line + 1, len, line + len + 2);
	if (!strncmp(line, "~SEQ(", 5) || !strncmp(line, "~SEQx(", 6))
		return read_sequence(reading, line);
	replaced = substitute(reading, line);
	if (!replaced && is_include(line))
		return read_include(reading, line);
	if (!replaced)
		return statements_add_line(&reading->file->tree, reading->at, line);
	/* A parameter's value may have several lines. */
	for (char *rest = replaced; rest;)
		if (read_line(reading, strsep(&rest, "\n")))
			return -1;
	return 0;
}

static int read_line(struct reading *reading, const char *line)
{
	int result;

	if (spend(reading, strlen(line)))
		return -1;
	if (reading->levels == MAX_LEVELS)
		return fail_here(reading,
				 "includes and parameters nest deeper than the limit of %d",
				 MAX_LEVELS);
	reading->levels++;
	result = interpret(reading, line + strspn(line, " "));
	reading->levels--;
	return result;
}

/* Copies one line to @out without its comment and its last spaces, and returns the copy's end. */
static char *copy_code(char *out, const char *line)
{
	const char *start = out;
	bool in_quotes = false;

	for (; *line && (in_quotes || !strchr("#!", *line)); line++) {
		if (!in_quotes && *line == '\\' && (line[1] == '#' || line[1] == '!'))
			line++;
		in_quotes ^= *line == '"';
		*out++ = *line;
	}
	while (out > start && out[-1] == ' ')
		out--;
	*out = '\0';
	return out;
}

static int read_source(struct reading *reading, const struct source *source, const char *name,
		       const struct frame *frame)
{
	char *plain __free = with_plain_spaces(source->text);
	char *line __free = allocate(source->size + 1, 1);
	struct place outer = reading->at;
	size_t number = 0;

	for (char *rest = plain; rest;) {
		char *end = copy_code(line, strsep(&rest, "\n"));

		reading->at = (struct place){ name, ++number };
		reading->frame = frame;
		/* A backslash continues a parameter's definition. */
		for (; rest && end > line && end[-1] == '\\' && strchr(line, '$'); number++) {
			end[-1] = '\n';
			end = copy_code(end, strsep(&rest, "\n"));
		}
		if (read_line(reading, line))
			return -1;
	}
	reading->at = outer;
	reading->frame = frame->outer;
	return 0;
}

int keepalived_read(struct keepalived_file *file, struct notes *notes, const struct source *source,
		    const char *path)
{
	struct reading reading = { file };
	struct frame frame = { .path = path };
	int result;

	file->tree = (struct statement_tree){ .open = &file->tree.root, .notes = notes };
	if (path && stat(path, &frame.status))
		return fail("cannot read %s: %s", quoted(path).s, strerror(errno));
	result = read_source(&reading, source, source->name.s, &frame);
	statements_end(&file->tree);
	for_each(parameter, reading.parameters, reading.parameter_count) {
		free(parameter->name);
		free(parameter->value);
	}
	free(reading.parameters);
	return result;
}

void keepalived_file_free(struct keepalived_file *file)
{
	statement_free(&file->tree.root);
	for_each(name, file->names, file->name_count)
		free(*name);
	free(file->names);
}
