/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The agent of this network namespace, which takes tunnels off on a backend. */
#ifndef PCHLB_CONTROL_AGENT_H
#define PCHLB_CONTROL_AGENT_H

#include "abi/agent.h"
#include "model/address.h"
#include "sys/object.h"

struct agent_config {
	struct pchlb_agent_options options;
	union pchlb_addr *vips;
	size_t vip_count;
	struct prefix *sources;
	size_t source_count;
};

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
void agent_config_free(struct agent_config *config);

/* Fails if there is no agent, or one whose maps this release cannot read. */
int agent_read(const struct agent *agent, struct agent_config *config);
/* Adds an interface, if @link is not NULL, and gives all of them this configuration. */
int agent_attach(struct agent *agent, const struct link *link, const struct agent_config *config);
int agent_detach(struct agent *agent);

#endif
