/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * What is stored for each backend of each service. Part of the map layout.
 *
 * A backend has an id for as long as it is in its service, and several arrays are indexed by that.
 * They are apart so that the usual packet touches few bytes: an 8-byte target and 8 bytes of
 * counters. What backends have in common, which is mostly the way to them, is in the table of next
 * hops.
 */
#ifndef PCHLB_ABI_BACKEND_H
#define PCHLB_ABI_BACKEND_H

#include "flow.h"

/*
 * The result of a route lookup, which the datapath caches for about a second: the next hop's
 * number, under the low 16 bits of the last tick in which the result may be used. It is 0 before
 * the first lookup.
 */
typedef __u32 pchlb_route;

struct pchlb_target {
	__be32 v4; /* the backend's address; or 0, and then it is in the array of addresses */
	pchlb_route route;
};

/*
 * A way out of this host, shared by all routes that lead to it. The datapath alone writes these,
 * from the kernel's routes and neighbours. CPUs do so without a lock. They write equal values,
 * except just as a neighbour's MAC address changes, when a torn read may cost a packet.
 */
struct pchlb_next_hop {
	/* These four, and @arrival, are the key. */
	union pchlb_addr neighbour; /* the router, or the destination itself */
	union pchlb_addr source; /* our own address towards it, or all zeros */
	__u32 route_ifindex; /* the interface that the route names */
	__u16 mtu;

	__u16 vlan; /* a tag to add on @ifindex, or 0 */
	__u32 macs[3]; /* destination and source, as in an Ethernet header */
	__u32 ifindex; /* the interface to transmit on, which may be the port under a VLAN */
	__u32 used; /* the tick of the last lookup that led here; 0 in an entry never used */
	__u8 flags;
	__u8 confirmed; /* when the kernel last checked the neighbour, in wrapping seconds */
	__u16 arrival; /* 0, or a tag for the only interface whose packets may use this */
};

_Static_assert(sizeof(struct pchlb_next_hop) == 64, "a next hop is a cache line");

#define PCHLB_NEXT_HOPS 32768

#define PCHLB_NEXT_HOP_REDIRECT 1 /* XDP can transmit on its interface from another one */
#define PCHLB_NEXT_HOP_PUNT 2 /* XDP cannot transmit there at all */
#define PCHLB_NEXT_HOP_CONFIRM 4 /* XDP asks the punt handler to have the neighbour checked */
#define PCHLB_NEXT_HOP_FOLLOW_UP 8 /* the next packet at tc goes through the kernel's neighbour */
#define PCHLB_NEXT_HOP_BY_ARRIVAL 16 /* @arrival is set */

/* How XDP transmits on behalf of an interface that a route names. */
struct pchlb_link {
	__u32 ifindex;
	__u16 vlan;
	__u16 flags; /* for its next hops */
};

enum pchlb_direction {
	PCHLB_FROM_CLIENT,
	PCHLB_FROM_BACKEND, /* only the NAT modes see these packets */
	PCHLB_DIRECTIONS,
};

struct pchlb_traffic {
	__u64 packets;
	__u64 bytes; /* of IP packets, before any tunnel */
};

/* What the usual packet does not need. */
struct pchlb_backend {
	/* Our own address towards it, or all zeros. If the backend is this host, its address. */
	union pchlb_addr source;
	__u32 member; /* its position among the members, under the generation of its id */
	__be16 port;
	__be16 open_port; /* in the NAT modes, one on which it has lately accepted a connection */
	/* What the id's counters showed when this backend got the id. Only user space reads it. */
	struct pchlb_traffic base[PCHLB_DIRECTIONS];
	__u32 added; /* the tick at which @base was taken, or 0 */
	__u16 answers; /* in the NAT modes, the low bits of the tick when it last did so, and a flag
			*/
	__u16 tenant : 15; /* its NAT service, as eviction.h knows it; 0 once it is down or removed
			    */
	__u16 ends_flows : 1; /* once it is down or removed, its connections are reset and not moved
			       */
};

#define PCHLB_HAS_REFUSED 1 /* a connection since then */

PCHLB_INLINE __u16 pchlb_accepted_at(__u32 tick)
{
	return tick << 1;
}

PCHLB_INLINE __u32 pchlb_owner(__u32 id, __u32 member)
{
	return (member & ~PCHLB_ID_MASK & PCHLB_OWNER_MASK) | id;
}

/*
 * The counters are per CPU, in chunks that the command adds as more ids come into use.
 *
 * A count has 64 bits, but a packet adds only to its low 32. Whenever those pass a multiple of
 * 2^30, the matching word in @high rises by one. The two words overlap by two bits, so a reader
 * gets the exact count even if it sees one of them before such a step and the other after it.
 */
#define PCHLB_CHUNK_IDS 512
#define PCHLB_HIGH_SHIFT 30

union pchlb_count {
	struct {
		__u32 packets, bytes;
	};
	__u64 both;
};

struct pchlb_counts {
	union pchlb_count low[PCHLB_CHUNK_IDS];
	union pchlb_count high[PCHLB_CHUNK_IDS];
};

/*
 * A run is a series of SYNs that clients sent to one backend, with almost nothing between them.
 * Each CPU keeps its own, which is enough because the packets of a flow arrive on one CPU.
 *
 * The usual packet does not touch this. The next SYN, or the reader, sees what has followed a SYN
 * by how far the backend's count of packets has moved on from @packets. The times are ticks.
 */
struct pchlb_syn_run {
	__u64 syns;
	__u32 packets; /* the low word of the count from clients, just after the last SYN */
	__u32 first, last; /* of the SYNs */
	__u32 answered; /* the last SYN of the run before */
	__u32 long_run_ended; /* the last SYN of the last earlier run that was long */
	__u32 credit; /* see pchlb_run_goes_on() */
};

/* A run is long if it reaches either of these. A backend that works has such runs in a flood. */
#define PCHLB_LONG_RUN_SYNS 16
#define PCHLB_LONG_RUN_SECONDS 2

#define PCHLB_SYNS_PER_STRAY 4
#define PCHLB_MAX_RUN_CREDIT 64

/*
 * Whether @run goes on after @strays other packets, when its last SYN is @stale or not.
 *
 * When a busy backend breaks, its old clients retransmit for a quarter of an hour. That must not
 * hide the fault. So each SYN earns credit, and a few SYNs pay for one other packet. Connections
 * that work bring more other packets than SYNs, and soon use the credit up. It also lapses after
 * PCHLB_LONG_RUN_SECONDS without a SYN, so one connection is enough to clear a quiet backend.
 */
PCHLB_INLINE bool pchlb_run_goes_on(const struct pchlb_syn_run *run, __u32 strays, bool stale)
{
	return strays <= (stale ? 0 : run->credit / PCHLB_SYNS_PER_STRAY);
}

/* One CPU's share of a chunk. It is the one element of a map, so one lookup finds all of it. */
struct pchlb_chunk {
	struct pchlb_counts counts[PCHLB_DIRECTIONS];
	struct pchlb_syn_run runs[PCHLB_CHUNK_IDS];
};

_Static_assert(sizeof(struct pchlb_chunk) <= 32768, "the kernel's limit for a per-CPU element");

PCHLB_INLINE __u64 pchlb_whole_count(__u32 high, __u32 low)
{
	__u64 rough = (__u64)high << PCHLB_HIGH_SHIFT;

	return rough + (__s32)(low - (__u32)rough);
}

#endif
