/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The agent's configuration, and the file that holds it. docs/modes.md describes the format. */
#ifndef PCHLB_CONFIG_AGENT_FILE_H
#define PCHLB_CONFIG_AGENT_FILE_H

#include "abi/agent.h"
#include "model/address/address.h"
#include "model/interface/hook.h"
#include "source.h"

struct agent_config {
	struct interfaces interfaces; /* besides those that have the agent already */
	struct pchlb_agent_options options;
	struct prefix *vips;
	size_t vip_count;
	struct prefix *sources;
	size_t source_count;
};

int agent_config_parse(struct agent_config *config, const struct source *source);
void agent_config_free(struct agent_config *config);

/* Whether the options, VIPs and sources are the same, in whatever order. */
bool agent_config_equal(const struct agent_config *a, const struct agent_config *b);

#endif
