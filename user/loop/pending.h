/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Whether the health checks or discovery have found something that is not in the kernel's maps yet.
 * They raise the flag, and the daemon's main timer does the writing.
 */
#ifndef PCHLB_LOOP_PENDING_H
#define PCHLB_LOOP_PENDING_H

#include "loop.h"

/* @writer is the timer whose callback writes the changes. */
void pending_start(struct event *writer);
/* Notes that there are changes, and has the timer fire soon. */
void pending_raise(void);
void pending_clear(void);
bool pending_is_raised(void);

#endif
