/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Writing a line that may hold names from a user, the kernel or a container engine. */
#ifndef PCHLB_BASE_PRINT_H
#define PCHLB_BASE_PRINT_H

#include "compiler.h"

/* The bytes of the UTF-8 character at @at, or 0 if it is malformed or a terminal would obey it. */
size_t printable_size(const char *at);

/*
 * Writes one line, and ends it. Each byte that is not printable becomes text like "\x1b", so no
 * name can steer a terminal or start a line of its own in a log.
 */
void print_line(FILE *out, const char *format, ...) __printf(2, 3);

#endif
