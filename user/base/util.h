/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Errors, memory and small strings. */
#ifndef PCHLB_BASE_UTIL_H
#define PCHLB_BASE_UTIL_H

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base.h"

#define __printf(format_at, args_at) __attribute__((format(printf, format_at, args_at)))
#define __cleanup(function) __attribute__((cleanup(function)))
#define __free __cleanup(free_indirect)

#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

#define for_each(item, array, count) \
	for (__typeof__((array)[0]) *item = (array); item && item < (array) + (count); item++)

/*
 * A function that fails records one message with fail() and returns its -1. Callers may add to
 * the front of the message, and whoever gives up prints it.
 */
void set_failure(const char *format, ...) __printf(1, 2);
const char *failure(void);
#define fail(...) (set_failure(__VA_ARGS__), -1)
#define fail_in(format, ...) fail(format ": %s", __VA_ARGS__, failure())

/* Returned in place of -1 when the command line is wrong in itself. */
#define EXIT_USAGE 2

void warn(const char *format, ...) __printf(1, 2);

/* These end the process when memory runs out, which is safe at any point: see layout.h. */
void *must_have(void *memory);
void *allocate(size_t count, size_t size);
void *duplicate(const void *from, size_t count, size_t size);
void *grow(void *array, size_t count, size_t size);
void free_indirect(void *pointer);

/* Adds a zeroed element to an array that only this macro has grown, and points to it. */
#define append(array, count) \
	((array) = grow(array, count, sizeof(__typeof__(*(array)))), &(array)[(count)++])

void sort(void *array, size_t count, size_t size, int (*compare)(const void *, const void *));
void *search(const void *key, const void *array, size_t count, size_t size,
	     int (*compare)(const void *, const void *));
#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

/* A short string returned by value. `text(...).s` lives until the end of its statement. */
struct text {
	char s[256];
};

struct text text(const char *format, ...) __printf(1, 2);
/* A user's value for a message: in quotes, shortened, and with no control characters. */
struct text quoted(const char *value);
/* The value as it is if that is unambiguous, else quoted(). */
struct text plain_or_quoted(const char *value);
/* "a, b or c" for a list that ends in NULL. */
struct text alternatives(const char *const *names);

static inline const char *plural(size_t count)
{
	return count == 1 ? "" : "s";
}

int parse_number(const char *value, uint64_t low, uint64_t high, uint64_t *number);
/* The position of @value in a list that ends in NULL, whatever its case. */
int parse_name(const char *value, const char *const *names);
int parse_bool(const char *value);

/* Durations are in milliseconds. */
#define SECOND 1000ULL
#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)

/* Like 500ms, 1.5s or 2h. A bare number is seconds. */
int parse_duration(const char *value, uint64_t low, uint64_t high, uint64_t *duration);
struct text duration_text(uint64_t duration);

#endif
