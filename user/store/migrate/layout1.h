/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Reading a balancer that release 0.1 has set up. Its services are copied into today's layout in
 * ordinary memory, so that no other code has to know the old one.
 */
#ifndef PCHLB_STORE_MIGRATE_LAYOUT1_H
#define PCHLB_STORE_MIGRATE_LAYOUT1_H

#include "layout1_maps.h"
#include "store/core/balancer.h"

/* Replaces the mapped state of layout 1 with the copy, and keeps it in balancer->old. */
int layout1_convert(struct balancer *balancer);
/* Undoes that. */
void layout1_free(struct balancer *balancer);

#endif
