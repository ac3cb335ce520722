/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The lock that keeps the commands of one network namespace from running into each other. */
#ifndef PCHLB_SYS_LOCK_H
#define PCHLB_SYS_LOCK_H

#include <stdbool.h>

/*
 * Takes this network namespace's lock, after all who asked earlier, and returns a handle. The lock
 * needs CAP_SYS_ADMIN and no file system in common, and dies with its holder. A holder may take it
 * again, but a reader cannot become a writer.
 *
 * Ctrl-Z takes effect only when the lock is released. A reader that is stopped in another way loses
 * the lock to a writer within seconds, and ends with an error when it goes on.
 */
int lock_namespace(bool exclusive);
/* Does nothing if *handle is -1, and leaves it so. */
void unlock_namespace(int *handle);

/* Makes this process the namespace's one daemon, for as long as it lives. */
int claim_namespace(int note);
/* The number that the daemon has given with its claim. Fails if there is no daemon. */
int claim_note(void);
/* 1 if this process or another has done that, or else 0. */
int namespace_is_claimed(void);

#endif
