// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Preloaded, makes the allocation with the number FAIL_ALLOCATION fail, in the program and in all
 * of its libraries. With 0, none fails, and their count goes to standard error at exit.
 */
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

/* glibc's own, since looking up the next malloc() would allocate. */
void *real_malloc(size_t size) __asm__("__libc_malloc");
void *real_calloc(size_t count, size_t size) __asm__("__libc_calloc");
void *real_realloc(void *memory, size_t size) __asm__("__libc_realloc");

static long failing, made;

/* The loader and the libraries' constructors have run by now. */
__attribute__((constructor)) static void start(void)
{
	made = 0;
	failing = strtol(getenv("FAIL_ALLOCATION") ?: "0", NULL, 10);
}

__attribute__((destructor)) static void finish(void)
{
	if (!failing)
		fprintf(stderr, "allocations: %ld\n", made);
}

static bool fails(void)
{
	if (++made != failing)
		return false;
	errno = ENOMEM;
	return true;
}

void *malloc(size_t size)
{
	return fails() ? NULL : real_malloc(size);
}

void *calloc(size_t count, size_t size)
{
	return fails() ? NULL : real_calloc(count, size);
}

void *realloc(void *memory, size_t size)
{
	return fails() ? NULL : real_realloc(memory, size);
}
