/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * How "pchlb reload" asks the daemon. It connects to a socket, and reads one JSON object: the
 * change, or an "error". The socket's name is abstract, so it belongs to the network namespace as
 * the daemon does. The kernel picks it, and the daemon's claim tells it, so nobody can take it
 * first.
 */
#ifndef PCHLB_DAEMON_RELOAD_H
#define PCHLB_DAEMON_RELOAD_H

#include <jansson.h>

/* Returns the number in the socket's name, or -1. */
int reload_listen(void);
/* From now on it answers with what @reload returns, which is NULL after a failure. */
void reload_serve(json_t *(*reload)(void));
void reload_stop(void);

/* For the command. Returns the change, or NULL after a failure here or in the daemon. */
json_t *reload_request(void);

#endif
