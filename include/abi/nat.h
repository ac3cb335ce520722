/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The translations of the NAT modes. Part of the map layout. */
#ifndef PCHLB_ABI_NAT_H
#define PCHLB_ABI_NAT_H

#include "backend.h"

/* A packet as it arrives. The index leads from either tuple of a translation to that. */
struct pchlb_tuple {
	union pchlb_addr src, dst;
	union pchlb_ports ports;
	__u32 proto;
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
	union pchlb_addr client; /* where replies go */
	/* By direction. Each flow has its own, since a routing rule may look at its addresses. */
	pchlb_route routes[2];
	/* All zeros. During a migration, release 0.1 caches its own route in the last 32 bytes. */
	__u32 spare[10];
};

_Static_assert(sizeof(struct pchlb_nat) == 160, "a translation is as in layout 1");

/* A link names a translation and one of its tuples: its number, above the direction. */
#define PCHLB_LINK_BITS 24

/*
 * A cache in front of the index, which spares the fast path a lookup in the kernel's hash table. A
 * hint is a link under 8 bits of its tuple's hash. It may be stale, so the tuple is always
 * compared. There is one of these buckets for each translation, and so two hints for each tuple.
 */
#define PCHLB_BUCKET_HINTS 4

struct pchlb_nat_hints {
	__u32 hints[PCHLB_BUCKET_HINTS]; /* the newest first */
};

#define PCHLB_CLOSED_SECONDS 10
#define PCHLB_FIRST_NAT_PORT 1024

#endif
