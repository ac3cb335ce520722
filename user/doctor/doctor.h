/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding what fails silently. */
#ifndef PCHLB_DOCTOR_DOCTOR_H
#define PCHLB_DOCTOR_DOCTOR_H

#include "control/agent.h"
#include "model/service.h"
#include "store/balancer.h"

enum severity {
	ADVICE,
	PROBLEM, /* traffic is being lost, or will be */
};

struct finding {
	const char *id;
	enum severity severity;
	struct text what;
	struct text fix; /* a shell command */
};

struct findings {
	struct finding *items;
	size_t count;
};

/* Takes about a second. Fails if there is neither a balancer nor an agent. */
int doctor_examine(struct findings *findings);
void findings_free(struct findings *findings);

/* Skips a finding whose fix is there already, and all past the first few of a kind. */
void report(struct findings *findings, const char *id, enum severity severity, struct text what,
	    struct text fix);
/* One word for a shell. */
struct text shell_word(const char *value);

/* A next hop that the kernel did not know, and has been asked to find. */
struct awaited {
	const struct link *link;
	union pchlb_addr addr;
	struct text service, backend;
};

struct awaiteds {
	struct awaited *items;
	size_t count;
};

void examine_hooks(struct findings *findings, const struct balancer *balancer);
void examine_services(struct findings *findings, const struct balancer *balancer,
		      struct awaiteds *awaiteds);
void examine_netfilter(struct findings *findings, const struct balancer *balancer,
		       const struct services *services);
void examine_neighbours(struct findings *findings, const struct awaiteds *awaiteds);

#endif
