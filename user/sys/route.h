/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Asking the kernel how it would reach an address. */
#ifndef PCHLB_SYS_ROUTE_H
#define PCHLB_SYS_ROUTE_H

#include "model/address/address.h"

struct nlmsghdr;
struct request;
struct rtmsg;

struct path {
	union pchlb_addr source;
	union pchlb_addr gateway; /* zero if the backend is on a link of ours */
	uint32_t ifindex;
	uint32_t mtu; /* 0 unless the route locks one: BPF's lookups heed no other */
	uint8_t type; /* as route_get() returns it */
	bool encapsulates;
	bool local; /* the address is this host's own */
};

bool path_has_source(const struct path *path);

/* Gives a request about a route its family and its destination. */
void route_put_destination(struct request *request, struct rtmsg *route, const struct prefix *to);
struct prefix route_destination(const struct nlmsghdr *reply);

/* The route's type, such as RTN_LOCAL, or 0 if there is none. */
uint8_t route_get(const union pchlb_addr *addr, struct path *path);
/*
 * The same, for a packet from @from, which may be NULL, in the VRF with this index, which may be 0.
 */
uint8_t route_get_from(const union pchlb_addr *addr, const union pchlb_addr *from, uint32_t vrf,
		       struct path *path);

#endif
