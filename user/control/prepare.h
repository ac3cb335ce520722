/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Making a host fit to be a backend, and undoing that. Each change is noted in the agent's maps
 * before it is made, so that even after a killed command, detaching undoes all of them.
 */
#ifndef PCHLB_CONTROL_PREPARE_H
#define PCHLB_CONTROL_PREPARE_H

#include "config/agent_file.h"
#include "sys/link.h"

bool addr_is_local(const union pchlb_addr *addr);

/* These take one VIP, which becomes an address of lo, or a prefix, which gets a local route. */
bool vips_are_local(const struct prefix *vips);
/* Whether exactly these have a local route, and not just a prefix around them. */
bool has_own_route(const struct prefix *vips);
int vips_add(const struct prefix *vips);
int vips_remove(const struct prefix *vips);
/* The command that does what vips_add() does. */
struct text vips_add_command(const struct prefix *vips);

struct sysctl_advice {
	struct text name; /* under /proc/sys/net */
	long value;
	const char *harm; /* of leaving it as it is */
	bool is_about_clients; /* and so matters even to a host that does not have the VIPs */
};

#define MAX_ADVICE 4

/* The sysctls that a backend with the VIPs of @config should change. Returns how many. */
size_t backend_sysctls(const struct agent_config *config, const struct link *link,
		       struct sysctl_advice advice[MAX_ADVICE]);

int sysctls_prepare(struct pchlb_agent_state *state, const struct agent_config *config,
		    const struct link *link);
int sysctls_restore(struct pchlb_agent_state *state);

#endif
