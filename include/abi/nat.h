/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The translations of the NAT modes. Part of the map layout. */
#ifndef PCHLB_ABI_NAT_H
#define PCHLB_ABI_NAT_H

#include "layout.h"

/* A packet as it arrives. The index leads from either tuple of a translation to that. */
struct pchlb_tuple {
	union pchlb_addr src, dst;
	union pchlb_ports ports;
	__u32 proto;
};

enum pchlb_direction {
	PCHLB_FROM_CLIENT,
	PCHLB_FROM_BACKEND,
};

/* What has been seen of a flow. Each direction writes its own byte. */
#define PCHLB_SEEN_PACKET 1
#define PCHLB_SEEN_FIN 2
#define PCHLB_SEEN_RST 4

/* A packet that arrives as one tuple leaves as the reverse of the other. */
struct pchlb_nat {
	struct pchlb_tuple tuples[2]; /* by direction */
	union pchlb_lease lease; /* the state is closing only when both sides have */
	__u32 idle; /* ticks */
	__u8 seen[2];
	__u8 local; /* the client is this host */
	struct pchlb_backend client; /* for the way back to it */
};

#define PCHLB_CLOSED_SECONDS 10
#define PCHLB_FIRST_NAT_PORT 1024

#endif
