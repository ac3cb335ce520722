/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Whether the servers of this host listen so that they can serve a VIP in dsr and the tunnels. */
#ifndef PCHLB_DOCTOR_SERVERS_H
#define PCHLB_DOCTOR_SERVERS_H

#include "control/agent.h"
#include "findings.h"
#include "model/service/service.h"
#include "ruleset.h"

/* @own has the VIPs that this backend has, or should have. */
void examine_agents_servers(struct findings *findings, const struct agent *agent,
			    const struct agent_config *own, const struct ruleset *ruleset);
/* For a balancer that is a backend of @service too. */
void examine_own_servers(struct findings *findings, const struct service *service,
			 const struct ruleset *ruleset);

#endif
