/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Noticing that a netlink dump may lack entries. The kernel sends a long list in parts, and most
 * dumps resume by counting entries. If an earlier entry is deleted between two parts, a later one
 * is skipped, and often nothing in the answer says so. But the kernel announces each deletion.
 */
#ifndef PCHLB_SYS_DELETIONS_H
#define PCHLB_SYS_DELETIONS_H

#include "base/compiler.h"

/*
 * Starts to listen for the deletions that can disturb a dump of this type, such as RTM_GETQDISC.
 * Returns a socket, or -1 with errno set.
 */
int deletions_watch(uint16_t dump);
/* Whether there has been one since, or may have been. */
bool deletions_seen(int fd, uint16_t dump);
/* How many disturbed readings to reject before one has to do. 0 for a dump that has no row. */
int deletions_tries(uint16_t dump);

#endif
