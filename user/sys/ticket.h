/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A ticket is an empty BPF map whose name tells its kind and its network namespace. Only a process
 * with CAP_SYS_ADMIN can make one, it goes with that process, and finding it takes no file system.
 * The kernel numbers maps in the order in which they are made, so tickets form a queue.
 */
#ifndef PCHLB_SYS_TICKET_H
#define PCHLB_SYS_TICKET_H

#include <stdbool.h>
#include <stdint.h>

/* Each is a letter in the map's name, and a list of kinds is a string. */
#define TICKET_READER "r"
#define TICKET_WRITER "w"
#define TICKET_DAEMON "d"

/* Ids run from 1 to just below this, and then start again. */
#define TICKET_IDS (1U << 31)

/* Returns the descriptor that keeps the ticket. */
int ticket_take(const char *kind, uint32_t *id);

/*
 * Advances *id to this namespace's next ticket of one of @kinds, going round if need be. Returns 1,
 * or 0 if there is none before @end. If *id is @end, all other ids are searched.
 */
int ticket_next(const char *kinds, uint32_t *id, uint32_t end);

/* Returns whether the ticket has gone within @ms. */
bool ticket_wait(uint32_t id, uint32_t ms);

#endif
