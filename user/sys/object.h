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
};

/*
 * Loads the program for @role at @hook, once, and returns a descriptor that @maps owns. It uses
 * the maps there, and adds those that are missing, at the given sizes or else the default ones.
 */
int program_load(enum role role, enum hook hook, struct maps *maps, const struct map_size *sizes);

/* Only adds the balancer's maps. */
int maps_create(struct maps *maps, const struct map_size *sizes);

#endif
