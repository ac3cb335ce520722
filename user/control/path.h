/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The way from this host to a backend, as the kernel's routes have it. */
#ifndef PCHLB_CONTROL_PATH_H
#define PCHLB_CONTROL_PATH_H

#include "model/service.h"
#include "store/balancer.h"

#define PATH_WARNINGS 3

struct path {
	union pchlb_addr source;
	union pchlb_addr gateway; /* zero if the backend is on a link of ours */
	uint32_t ifindex;
	uint32_t mtu; /* 0 unless the route locks one: BPF's lookups heed no other */
};

bool path_has_source(const struct path *path);

/* The route's type, such as RTN_LOCAL, or 0 if there is none. */
uint8_t route_get(const union pchlb_addr *addr, struct path *path);

/* Fails, and says why, if the service's mode cannot reach the backend now. */
int path_find(const struct service *service, const struct backend *backend, struct path *path);

/* False, with the failure set, if the replies of a NAT backend would not meet the balancer. */
bool path_returns(const struct service *service, const struct survey *survey,
		  const struct path *path);

/*
 * Sets the source address of each backend that is not stored yet, or of @all of them. It warns
 * of the first few that cannot be reached, and counts them all in *unreachable.
 */
void paths_resolve(const struct balancer *balancer, struct service *service, bool all,
		   size_t *unreachable);

#endif
