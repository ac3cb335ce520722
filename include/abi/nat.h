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
#define PCHLB_SEEN_BRIEF 128 /* of a UDP client: the flow is a short exchange so far */

/* A UDP flow is no longer brief once a side has sent so many datagrams. */
#define PCHLB_BRIEF_DATAGRAMS 16

enum pchlb_client_kind {
	PCHLB_CLIENT_REMOTE,
	PCHLB_CLIENT_HOST, /* this host, through the VIP */
	PCHLB_CLIENT_DIRECT, /* see bpf/balancer/direct.h */
};

/* In the lease of a direct flow. No backend has this id. */
#define PCHLB_DIRECT_OWNER PCHLB_BACKEND_MASK

#define PCHLB_MAX_MSS 16383
#define PCHLB_MAX_RETRY_STEP 4095

/* What it takes to send a client's SYN again. See bpf/balancer/reply/retry.h. */
struct pchlb_syn {
	__u32 mss : 14; /* or 0 */
	__u32 scale : 4; /* of the window, plus one; or 0 */
	__u32 sack : 1;
	__u32 has_moved : 1; /* to another source port */
	__u32 step : 12; /* in the order of backends */
};

/* A packet that arrives as one tuple leaves as the reverse of the other. */
struct pchlb_nat {
	struct pchlb_tuple tuples[2]; /* by direction */
	union pchlb_lease lease; /* the state is closing after any FIN or RST */
	__u32 idle; /* ticks */
	__u8 seen[2];
	__u8 client_kind;
	__u8 may_retry; /* @syn holds, until the backend has answered */
	union pchlb_addr client; /* where replies go */
	/* By direction. Each flow has its own, since a routing rule may look at its addresses. */
	pchlb_route routes[2];
	union {
		__u32 next_seq[2]; /* by direction: the sequence number after all that was sent */
		__u32 datagrams[2]; /* by direction, while a UDP flow is brief */
		struct {
			__u32 : 32;
			struct pchlb_syn syn;
		};
	};
};

/* In an array that a migration has taken over from layout 1 or 2, 32 unused bytes follow each. */
_Static_assert(sizeof(struct pchlb_nat) == 128, "a translation is two cache lines");

PCHLB_INLINE bool pchlb_nat_keeps_address(const struct pchlb_nat *nat)
{
	return pchlb_addr_equal(&nat->tuples[PCHLB_FROM_BACKEND].dst,
				&nat->tuples[PCHLB_FROM_CLIENT].src);
}

/*
 * The translations and their hints are in chunks of one size, so that the table can grow in place.
 * The first limit sets that size.
 */
#define PCHLB_MAX_NAT_FLOWS (1 << 23)
#define PCHLB_MIN_NAT_CHUNK 16384
#define PCHLB_NAT_CHUNKS (PCHLB_MAX_NAT_FLOWS / PCHLB_MIN_NAT_CHUNK)

/* While a larger index is being filled, the datapath makes each of its changes there too. */
enum pchlb_nat_index {
	PCHLB_PRESENT_INDEX,
	PCHLB_NEXT_INDEX,
	PCHLB_NAT_INDEXES,
};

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
#define PCHLB_NAT_PORTS (65536 - PCHLB_FIRST_NAT_PORT)

/* A bit for each hash of a place that NAT sends flows to. Bits are never cleared. */
#define PCHLB_NAT_FILTER_BITS 19

struct pchlb_nat_filter {
	__u64 words[(1 << PCHLB_NAT_FILTER_BITS) / 64];
};

/* The @port is 0 for a backend that takes a range. */
PCHLB_INLINE __u32 pchlb_nat_filter_bit(const union pchlb_addr *backend, __u8 proto, __be16 port)
{
	return pch_mix(pchlb_absorb(proto << 16 | port, backend)) >> (64 - PCHLB_NAT_FILTER_BITS);
}

/* What a new flow needs. */
enum pchlb_nat_resource {
	PCHLB_NAT_ENTRY,
	PCHLB_NAT_PORT,
	PCHLB_NAT_RESOURCES,
};

/* The last ticks in which the lack of one has cost a flow, or 0. */
struct pchlb_shortage {
	__u32 evicted, dropped;
};

/* As in conntrack. The second covers TIME_WAIT, and TCP's longest wait to repeat a segment. */
#define PCHLB_RESET_SECONDS 10
#define PCHLB_TRANSITORY_SECONDS 120

/* About a quarter of a second. Within it, a packet may be the same one again, punted by XDP. */
PCHLB_INLINE __u32 pchlb_moment(__u32 hz)
{
	return pchlb_ticks_in(1, hz) / 4 + 1;
}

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
