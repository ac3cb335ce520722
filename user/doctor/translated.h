/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A backend need not have a VIP that its netfilter translates, as kube-proxy's rules do. */
#ifndef PCHLB_DOCTOR_TRANSLATED_H
#define PCHLB_DOCTOR_TRANSLATED_H

#include "ruleset.h"

/*
 * Whether some way from a chain before routing names one of @vips as the destination, and ends in a
 * translation. It ignores ports, and all other conditions.
 */
bool vips_are_translated(const struct ruleset *ruleset, const struct prefix *vips);

#endif
