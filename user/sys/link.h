/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The interfaces of this network namespace. */
#ifndef PCHLB_SYS_LINK_H
#define PCHLB_SYS_LINK_H

#include <net/if.h>

#include "base/error.h"
#include "base/memory.h"
#include "base/parse.h"

struct link {
	char name[IF_NAMESIZE];
	char kind[16]; /* empty for hardware */
	uint32_t ifindex;
	uint32_t parent; /* of a VLAN or a macvlan, if it is in this namespace */
	uint32_t master; /* the bond, bridge or VRF that it is part of, or 0 */
	uint32_t peer; /* of a veth */
	int peer_namespace; /* its id as seen from here, or -1 for this one */
	uint32_t mtu;
	uint32_t flags;
	uint32_t xdp_native, xdp_generic; /* ids of programs */
	uint16_t type;
	uint16_t vlan; /* 802.1Q */
	uint8_t mac[6]; /* if it is Ethernet */
};

struct links {
	struct link *items; /* sorted by index */
	size_t count;
};

int links_read(struct links *links);
const struct link *link_by_index(const struct links *links, uint32_t ifindex);
/* The interface under a VLAN, or NULL. @link may be NULL too. */
const struct link *link_under(const struct links *links, const struct link *link);
/* The VRF that the link is in, perhaps through a bond or a bridge; or NULL. */
const struct link *link_vrf(const struct links *links, const struct link *link);
/* Fails unless @name is an Ethernet interface. */
const struct link *link_by_name(const struct links *links, const char *name);

static inline bool link_is(const struct link *link, const char *kind)
{
	return !strcmp(link->kind, kind);
}

#endif
