/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Other tcx programs and tc filters that run before a program of ours, and can keep packets from
 * it. We do not jump ahead of them, since one may be a firewall that the operator relies on.
 */
#ifndef PCHLB_SYS_OBSTACLES_H
#define PCHLB_SYS_OBSTACLES_H

#include "attachment.h"

struct obstacle {
	struct text what; /* a sentence that names it, and says what it does to our program */
	struct text remedy;
	bool total; /* no packet gets past it */
	bool tcx;
	uint32_t program, bpf_link; /* ids, or 0 */
	uint16_t priority; /* of a filter */
};

struct obstacles {
	struct obstacle *items;
	size_t count;
};

/* @ours needs no handle, because it is known by its program. The caller frees the items. */
struct obstacles obstacles_before(const struct attachment *ours);

static inline const char *direction_name(enum hook hook)
{
	return hook == HOOK_TC_EGRESS ? "egress" : "ingress";
}

#endif
