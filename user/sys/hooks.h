/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding, attaching and removing our programs. Nothing here touches anyone else's. */
#ifndef PCHLB_SYS_HOOKS_H
#define PCHLB_SYS_HOOKS_H

#include "attachment.h"

struct survey {
	struct links links;
	struct attachment *items;
	size_t count;
};

int survey_take(struct survey *survey);
void survey_free(struct survey *survey);
/* The first, on any interface if @link is NULL. */
const struct attachment *survey_find(const struct survey *survey, const struct link *link,
				     enum role role);
const struct attachment *survey_find_at(const struct survey *survey, const struct link *link,
					enum role role, enum hook hook);
/* Whether the interface has such a program, or is a VLAN on one that has. */
bool survey_covers(const struct survey *survey, uint32_t ifindex, enum role role);

/* The balancer's XDP program on @link, native or generic, or NULL. */
const struct attachment *survey_find_xdp(const struct survey *survey, const struct link *link);

/* The name of the program in the object file that plays @role at @hook. */
const char *program_name(enum role role, enum hook hook);

/* Fails, with the remedy, if @link has no place for an egress program. */
int hook_check_egress(const struct link *link);
/* Fails rather than replace a program, and warns of others that may keep packets from this one. */
int hook_attach(const struct link *link, enum hook hook, enum role role, int program_fd);
/* Atomic: each packet meets the old program or the new. */
int hook_replace(const struct attachment *attachment, int program_fd);
int hook_detach(const struct attachment *attachment);

#define NOTHING_ATTACHED                                                          \
	"neither a balancer nor an agent is attached in this network namespace; " \
	"start with 'pchlb attach DEV', or on a backend 'pchlb agent attach'"

#endif
