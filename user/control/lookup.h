/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Looking up the addresses of host names, as the C library is set up to. */
#ifndef PCHLB_CONTROL_LOOKUP_H
#define PCHLB_CONTROL_LOOKUP_H

#include <netdb.h>

#include "model/placement/hosts.h"

extern const struct addrinfo lookup_hints;

/* Takes over what getaddrinfo() has given, with its result @error. The addresses are sorted. */
int lookup_take(const char *name, int error, struct addrinfo *list, struct addresses *found);
int lookup(const char *name, struct addresses *found);
/*
 * Gives each service the backends of its hosts. If it @may_fail, it only warns of a name that has
 * no answer, and leaves that to hosts_carry_over().
 */
int lookup_hosts(struct service *services, size_t count, bool may_fail);

#endif
