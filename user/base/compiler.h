/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The standard headers and the macros that all of user space uses. */
#ifndef PCHLB_BASE_COMPILER_H
#define PCHLB_BASE_COMPILER_H

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base.h"

#define __printf(format_at, args_at) __attribute__((format(printf, format_at, args_at)))
#define __cleanup(function) __attribute__((cleanup(function)))

#define container_of(pointer, type, member) ((type *)((char *)(pointer) - offsetof(type, member)))

#define for_each(item, array, count) \
	for (__typeof__((array)[0]) *item = (array); item && item < (array) + (count); item++)

#endif
