/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* This host's way to a backend, as the checks take it. */
#ifndef PCHLB_HEALTH_WAY_H
#define PCHLB_HEALTH_WAY_H

#include "base/text.h"
#include "model/service/service.h"
#include "sys/route.h"

/* The VIPs of @services are no source from now on. They must last until the next call. */
void ways_follow(const struct services *services);
/* Returns the address to send from, which is unset if the kernel's choice will do. */
union pchlb_addr way_source(const union pchlb_addr *backend);
/* Returns whether there is a route. */
bool way_find(const union pchlb_addr *backend, struct path *way);
/*
 * Finds the way, and says what is wrong with the part of it that lies within this host. The text is
 * empty if nothing is. @known is a way by which the backend has answered, or NULL.
 */
struct text way_fault(const union pchlb_addr *backend, const struct path *known, struct path *way);

#endif
