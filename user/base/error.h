/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* How functions report failures and warnings. */
#ifndef PCHLB_BASE_ERROR_H
#define PCHLB_BASE_ERROR_H

#include "compiler.h"

/*
 * A function that fails records one message with fail() and returns its -1. Callers may add to
 * the front of the message, and whoever gives up prints it.
 */
void set_failure(const char *format, ...) __printf(1, 2);
const char *failure(void);
/* The whole message, to keep across calls that may fail too. The caller frees it. */
char *failure_copy(void);
#define fail(...) (set_failure(__VA_ARGS__), -1)
#define fail_in(format, ...) fail(format ": %s", __VA_ARGS__, failure())

/* Returned in place of -1 when the command line is wrong in itself. */
#define EXIT_USAGE 2

void warn(const char *format, ...) __printf(1, 2);

#endif
