/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the files that an "include" names, with a bound on the work. */
#ifndef PCHLB_CONFIG_IMPORT_INCLUDES_H
#define PCHLB_CONFIG_IMPORT_INCLUDES_H

#include <glob.h>

#include "base/compiler.h"

#define MAX_INCLUDE_VISITS 10000

/*
 * Expands wildcards and braces. A relative @pattern starts in the folder of the file @from. Each
 * folder that is read and each match adds to *visits, and too many of them fail.
 */
int includes_find(glob_t *matches, const char *pattern, const char *from, size_t *visits);

#endif
