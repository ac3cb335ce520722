/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The examinations of a balancer. Each adds to the findings. */
#ifndef PCHLB_DOCTOR_EXAMINE_H
#define PCHLB_DOCTOR_EXAMINE_H

#include "control/unanswered.h"
#include "findings.h"
#include "model/service/service.h"
#include "ruleset.h"
#include "store/flows/nat_load.h"

/* A next hop that the kernel did not know, and has been asked to find. */
struct unresolved_hop {
	const struct link *link;
	union pchlb_addr addr;
	struct text service, backend;
};

struct unresolved {
	struct unresolved_hop *items;
	size_t count;
	struct unanswered vips;
};

void examine_hooks(struct findings *findings, const struct balancer *balancer);
/* @families is indexed by "is IPv4". */
void examine_rules(struct findings *findings, const struct survey *survey, const bool families[2]);
/* For a backend whose route encapsulates. */
void examine_encapsulation(struct findings *findings, const union pchlb_addr *backend);
/* This one also covers the agent, and needs no balancer to be attached. */
void examine_other_programs(struct findings *findings, const struct balancer *balancer);
void examine_services(struct findings *findings, const struct balancer *balancer,
		      const struct services *services, const struct ruleset *ruleset,
		      struct unresolved *unresolved);
void examine_netfilter(struct findings *findings, const struct balancer *balancer,
		       const struct services *services, const struct ruleset *ruleset);
void examine_nat(struct findings *findings, const struct services *services,
		 const struct nat_load *load);
/* It needs no lock. */
int examine_room(struct findings *findings, const struct balancer *balancer,
		 const struct services *services);
void examine_silence(struct findings *findings, const struct service *service);
void examine_neighbours(struct findings *findings, const struct unresolved *unresolved);

#endif
