/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The BPF objects built into the command. */
#ifndef PCHLB_SYS_OBJECT_H
#define PCHLB_SYS_OBJECT_H

#include "hooks.h"
#include "maps.h"

/* Ends with a row that has no name. */
struct map_size {
	const char *name;
	uint32_t entries;
	uint32_t value_size; /* or 0 to leave it */
	const void *value; /* of a map of constants */
	int inner_like; /* for an array of maps, in place of the others: a map like those it will
			   hold */
};

/*
 * Loads the program for @role at @hook, once, and returns a descriptor that @maps owns. It uses
 * the maps there, and adds those that are missing, at their default sizes.
 */
int program_load(enum role role, enum hook hook, struct maps *maps);

/* Only adds the balancer's maps. */
int maps_create(struct maps *maps, const struct map_size *sizes);

#endif
