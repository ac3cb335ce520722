/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The agent of this network namespace, which takes tunnels off on a backend. */
#ifndef PCHLB_CONTROL_AGENT_H
#define PCHLB_CONTROL_AGENT_H

#include "config/agent_file.h"
#include "sys/object.h"

struct agent {
	int lock;
	struct survey survey;
	struct maps maps;
	struct pchlb_agent_state *state; /* NULL if there is no agent */
};

#define AGENT(name) struct agent name __cleanup(agent_close) = { .lock = -1 }

/* Locks the namespace and looks for its agent. Finding none is no failure. */
int agent_find(struct agent *agent, bool exclusive);
void agent_close(struct agent *agent);

/* Fails if there is no agent, or one whose maps this release cannot read. */
int agent_read(const struct agent *agent, struct agent_config *config);
/* Fails unless the agent could be attached to all of the configuration's interfaces. */
int agent_check(const struct agent *agent, const struct agent_config *config);
/* Adds the configuration's interfaces to those that have the agent, and gives it to all of them. */
int agent_attach(struct agent *agent, const struct agent_config *config);
/* Whether the host is already as agent_attach() would leave it. */
bool agent_is_as(const struct agent *agent, const struct agent_config *config);
/* The agent never passes a packet on to an address that the host has at this call. */
int agent_note_addresses(const struct agent *agent);
/* Empty for an agent of release 0.1, which does not note them. */
struct pchlb_agent_refusals agent_refusals(const struct agent *agent);
/* Gives the ports that tunnel packets were for in the last @ms, and returns how many. */
size_t agent_visits(const struct agent *agent, uint64_t ms,
		    union pchlb_agent_visit visits[PCHLB_AGENT_VISITS]);
int agent_detach(struct agent *agent);

#endif
