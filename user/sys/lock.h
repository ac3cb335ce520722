/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The lock that keeps the commands of one network namespace from running into each other. */
#ifndef PCHLB_SYS_LOCK_H
#define PCHLB_SYS_LOCK_H

#include <stdbool.h>

/*
 * Takes this network namespace's lock, and returns the descriptor that holds it. The lock is on
 * the namespace itself, so it needs no file system in common and dies with its holder.
 */
int lock_namespace(bool exclusive);

/* Makes this process the namespace's one daemon, for as long as it lives. */
int claim_daemon_name(void);
/* Whether some other process has done that. */
bool another_daemon_runs(void);

#endif
