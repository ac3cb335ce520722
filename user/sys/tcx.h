/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * tcx, the hook of Linux 6.6 that runs before all tc filters and needs no qdisc. We attach there
 * only where the old ingress qdisc leaves no place for an egress filter.
 */
#ifndef PCHLB_SYS_TCX_H
#define PCHLB_SYS_TCX_H

#include "attachment.h"

#define TCX_MAX_PROGRAMS 64 /* the kernel's limit */

/* In the order in which they run. */
struct tcx_programs {
	uint32_t count;
	uint32_t ids[TCX_MAX_PROGRAMS];
	uint32_t links[TCX_MAX_PROGRAMS]; /* the id of the BPF link that holds each, or 0 */
};

/* False, with no programs, if the kernel has no tcx. */
bool tcx_list(const struct link *link, enum hook hook, struct tcx_programs *programs);
/* Adds a program behind the others if @old_fd is -1, and removes one if @new_fd is. */
int tcx_swap(const struct link *link, enum hook hook, int old_fd, int new_fd);

#endif
