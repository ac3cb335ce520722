/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The way from this host to a backend, as the kernel's routes have it. */
#ifndef PCHLB_CONTROL_PATH_H
#define PCHLB_CONTROL_PATH_H

#include "model/service/service.h"
#include "source.h"

#define PATH_WARNINGS 3

/* The VRF of the first interface that the balancer is on, or 0. */
uint32_t balancers_vrf(const struct survey *survey);

/* Fails, and says why, if the service's mode cannot reach the backend now. */
int path_find(const struct service *service, const struct survey *survey,
	      const struct backend *backend, struct path *path);

/* False, with the failure set, if the replies of a NAT backend would not meet the balancer. */
bool path_returns(const struct service *service, const struct survey *survey,
		  const struct path *path);

/*
 * Sets the source address of each backend that is not stored yet, or of @all of them. It warns
 * of the first few that cannot be reached, and counts them all in *unreachable.
 */
void paths_resolve(struct source_choice *sources, struct service *service, bool all,
		   size_t *unreachable);

/*
 * In dsr, a host that is a backend too knows its peers by their MAC addresses. This asks for them.
 */
void paths_meet_peers(const struct balancer *balancer, const struct service *service);

#endif
