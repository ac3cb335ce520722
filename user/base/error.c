// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <stdarg.h>

#include "error.h"
#include "memory.h"
#include "print.h"

static char message[4096];

void set_failure(const char *format, ...)
{
	char composed[sizeof(message)]; /* an argument may be the old message */
	va_list args;

	va_start(args, format);
	vsnprintf(composed, sizeof(composed), format, args);
	va_end(args);
	memcpy(message, composed, sizeof(message));
}

const char *failure(void)
{
	return message;
}

char *failure_copy(void)
{
	return duplicate(message, strlen(message) + 1, 1);
}

void warn(const char *format, ...)
{
	char composed[sizeof(message)];
	va_list args;

	va_start(args, format);
	vsnprintf(composed, sizeof(composed), format, args);
	va_end(args);
	print_line(stderr, "pchlb: warning: %s", composed);
}
