/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A backend's reply in HAProxy's agent-check protocol. */
#ifndef PCHLB_HEALTH_AGENT_REPLY_H
#define PCHLB_HEALTH_AGENT_REPLY_H

#include "model/service/service.h"

/*
 * Changes in @health what the words of @line speak of, which may be failing, wish and withheld.
 * Returns whether it knew any word.
 */
bool agent_reply_apply(const char *line, struct backend_health *health);

#endif
