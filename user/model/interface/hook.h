/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Interfaces, and where on them a program runs. */
#ifndef PCHLB_MODEL_INTERFACE_HOOK_H
#define PCHLB_MODEL_INTERFACE_HOOK_H

#include <net/if.h>

#include "base/compiler.h"

enum hook {
	HOOK_AUTO,
	HOOK_XDP,
	HOOK_XDP_GENERIC,
	HOOK_TC,
	HOOK_TC_EGRESS, /* users never choose this one, so it has no name */
};

extern const char *const hook_names[];

struct interface {
	char name[128]; /* an alternative name may be longer than IF_NAMESIZE */
	enum hook hook;
};

struct interfaces {
	struct interface *items;
	size_t count;
};

bool interfaces_have(const struct interfaces *interfaces, const char *name);
int interfaces_add(struct interfaces *interfaces, const char *name, enum hook hook);
void interfaces_free(struct interfaces *interfaces);

static inline bool hook_is_xdp(enum hook hook)
{
	return hook == HOOK_XDP || hook == HOOK_XDP_GENERIC;
}

#endif
