/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The translations of the NAT modes. Part of the map layout. */
#ifndef PCHLB_ABI_NAT_H
#define PCHLB_ABI_NAT_H

#include "backend.h"
#include "flow.h"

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
#define PCHLB_SEEN_SYN 8 /* the last packet was one */
#define PCHLB_SEEN_SEQ 16 /* next_seq is known */
#define PCHLB_SEEN_STRAY_END 32 /* the last packet was a FIN or RST that was out of sequence */
#define PCHLB_SEEN_CLASH 64 /* the backend has another connection on these ports */

/* A packet that arrives as one tuple leaves as the reverse of the other. */
struct pchlb_nat {
	struct pchlb_tuple tuples[2]; /* by direction */
	union pchlb_lease lease; /* the state is closing after any FIN or RST */
	__u32 idle; /* ticks */
	__u8 seen[2];
	__u8 local; /* the client is this host */
	union pchlb_addr client; /* where replies go */
	/* By direction. Each flow has its own, since a routing rule may look at its addresses. */
	pchlb_route routes[2];
	__u32 next_seq[2]; /* by direction: the sequence number after all that was sent */
};

/* In an array that a migration has taken over from layout 1 or 2, 32 unused bytes follow each. */
_Static_assert(sizeof(struct pchlb_nat) == 128, "a translation is two cache lines");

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

#define PCHLB_FIRST_NAT_PORT 1024

/* As in conntrack. The second covers TIME_WAIT, and TCP's longest wait to repeat a segment. */
#define PCHLB_RESET_SECONDS 10
#define PCHLB_TRANSITORY_SECONDS 120

/* Whether the connection is certainly over, given what was seen of each side. */
PCHLB_INLINE bool pchlb_nat_has_ended(__u8 one, __u8 other)
{
	return (one | other) & PCHLB_SEEN_RST || one & other & PCHLB_SEEN_FIN;
}

/* How long a silent TCP translation is kept, or 0 for its service's idle time. */
PCHLB_INLINE __u32 pchlb_nat_seconds(__u8 one, __u8 other, enum pchlb_flow_state phase)
{
	if ((one | other) & PCHLB_SEEN_RST)
		return PCHLB_RESET_SECONDS;
	return phase == PCHLB_FLOW_NEW || one & other & PCHLB_SEEN_FIN ? PCHLB_TRANSITORY_SECONDS :
									 0;
}

#endif
