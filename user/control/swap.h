/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Replacing all of the balancer's programs under traffic. */
#ifndef PCHLB_CONTROL_SWAP_H
#define PCHLB_CONTROL_SWAP_H

#include "sys/object.h"

/*
 * Puts this release's programs, loaded with @maps, in place of those in @survey. All are loaded
 * before any is swapped in, and a swap that fails undoes the others. So on failure the old ones go
 * on running.
 */
int replace_programs(const struct survey *survey, struct maps *maps);

#endif
