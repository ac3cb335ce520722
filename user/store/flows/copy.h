/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Copying the flow tables to a new generation of maps, while packets use both. */
#ifndef PCHLB_STORE_FLOWS_COPY_H
#define PCHLB_STORE_FLOWS_COPY_H

#include "tables.h"

/*
 * Copies the entries of @from into those tables of @to that it does not share, keeping newer ones
 * that are there. @owners gives the new owner for each old id, or 0. *lost counts those that find
 * no room.
 */
int tables_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
		size_t *lost);

#endif
