/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* All that a change of services involves, for every command that makes one. */
#ifndef PCHLB_CONTROL_UPDATE_H
#define PCHLB_CONTROL_UPDATE_H

#include "store/store.h"

/*
 * For joined services. Checks @plan, warns of new backends that cannot be reached, and with WRITE
 * access carries it out. If @count is not 0, the services at @renewed include all that the plan
 * leaves, and each of their backends looks up its source address again.
 */
int services_update(struct balancer *balancer, const struct plan *plan, struct service *renewed,
		    size_t count);

/* Warns if sync cannot keep the connections of @service. */
void warn_if_tied_to_node(const struct pchlb_sync *sync, const struct service *service);

#endif
