/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A ticket is a tiny BPF map whose name tells its kind and its network namespace. Only a process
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

/*
 * A ticket may have a pulse, which shows that its process runs. A beat returns false if the ticket
 * has been revoked. It is safe in a signal handler.
 */
bool ticket_beat(int ticket);
/* A number that changes with each beat, or -1 for a ticket with no pulse. */
int ticket_pulse(uint32_t id);
void ticket_revoke(uint32_t id);
bool ticket_is_revoked(uint32_t id);

/* A ticket may carry a number that is not negative. Reading gives -1 if it has none. */
int ticket_put_note(int ticket, int note);
int ticket_note(uint32_t id);

/* Returns whether the ticket has gone within @ms. */
bool ticket_wait(uint32_t id, uint32_t ms);

#endif
