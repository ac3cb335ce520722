/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Making a host fit to be a backend, and undoing that. Each change is noted in the agent's maps
 * before it is made, so that even after a killed command, detaching undoes all of them.
 */
#ifndef PCHLB_CONTROL_PREPARE_H
#define PCHLB_CONTROL_PREPARE_H

#include "abi/agent.h"
#include "model/address.h"
#include "sys/link.h"

bool vip_is_local(const union pchlb_addr *vip);
int vip_add(const union pchlb_addr *vip);
int vip_remove(const union pchlb_addr *vip);

struct sysctl_advice {
	struct text name; /* under /proc/sys/net */
	long value;
	const char *harm; /* of leaving it as it is */
};

#define MAX_ADVICE 3

/* The sysctls that a backend with an IPv4 VIP should change. Returns how many. */
size_t backend_sysctls(const struct link *link, struct sysctl_advice advice[MAX_ADVICE]);

int sysctls_prepare(struct pchlb_agent_state *state, const struct link *link);
int sysctls_restore(struct pchlb_agent_state *state);

#endif
