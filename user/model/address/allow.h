/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The clients that may use a service. */
#ifndef PCHLB_MODEL_ADDRESS_ALLOW_H
#define PCHLB_MODEL_ADDRESS_ALLOW_H

#include "abi/service.h"
#include "address.h"

/* The word for no list at all. */
#define ALLOW_ANY "any"

/* An empty list allows everyone. It may hold both families, so that services can share one. */
struct allow {
	struct prefix *prefixes;
	uint32_t count;
};

/* Adds prefixes with commas between them, to a list that only this function has grown. */
int allow_add(struct allow *allow, const char *value);
/* Sorts the list and drops what is repeated. All functions below need that done. */
void allow_sort(struct allow *allow);
int allow_check(const struct allow *allow, const union pchlb_addr *vip);
bool allow_lists(const struct allow *allow, const struct prefix *prefix);
bool allow_equal(const struct allow *a, const struct allow *b);
/* Writes the disjoint ranges of @vip's family, and returns how many. @ranges may be NULL. */
uint32_t allow_ranges(const struct allow *allow, const union pchlb_addr *vip,
		      struct pchlb_range *ranges);
struct allow allow_copy(const struct allow *allow);
void allow_free(struct allow *allow);

#endif
