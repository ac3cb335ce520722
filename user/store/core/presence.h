/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Whether a daemon runs the health checks. Without one, their last results stay in force. */
#ifndef PCHLB_STORE_CORE_PRESENCE_H
#define PCHLB_STORE_CORE_PRESENCE_H

#include "balancer.h"
#include "model/service/service.h"

struct absence {
	bool is_absent; /* although a service has a check */
	bool was_present;
	uint32_t seconds; /* since then */
};

void daemon_note_presence(struct balancer *balancer);
struct absence daemon_absence(const struct balancer *balancer, const struct services *services);
/* For a daemon that is absent. */
struct text absence_text(const struct absence *absence);

#endif
