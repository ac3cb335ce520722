/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the command tells the datapath about this host. Part of the map layout. */
#ifndef PCHLB_ABI_HOST_H
#define PCHLB_ABI_HOST_H

#include "base.h"

/* The frames that one of the host's interfaces receives. They map to that interface's index. */
struct pchlb_arrival {
	__u32 ifindex; /* where a program sees them, which may be a port or a member under it */
	__u16 vlan; /* their tag there, or 0 */
	__u8 mac[6]; /* their destination */
};

/* A neighbour whose entry is permanent, so that it must never be asked for its MAC address. */
struct pchlb_neighbour {
	union pchlb_addr addr;
	__u32 ifindex;
	__u32 zero;
};

/* Which packets to a backend can share a cached route, given the routing rules and the VRFs. */
enum pchlb_route_sharing {
	PCHLB_SHARE_ALL,
	PCHLB_SHARE_BY_PORT, /* those that a program sees on the same interface */
	PCHLB_SHARE_NONE, /* even there, a VLAN or a macvlan may be routed differently */
};

#define PCHLB_MAX_ARRIVALS 16384
#define PCHLB_MAX_PERMANENT 8192

/* The datapath's cache of the MAC addresses that are this host's has this many entries. */
#define PCHLB_OWN_MAC_BITS 8

#endif
