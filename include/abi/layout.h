/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The balancer's maps. Any change to their meaning needs a new PCHLB_LAYOUT.
 *
 * Configuration lives in the arena, an array of cache lines that user space maps:
 *
 *	state.root -> directory -> service | extra | slots, fallbacks | members or marks | user's
 *	              (a hash table)         each slot and member names a backend's line
 *
 * A service's block is never edited. A change writes new blocks and publishes them with one store,
 * to a bucket or the root, and old blocks are reused only after an RCU grace period. So a packet
 *sees all of a change or none of it, and so does the next command if this one is killed.
 */
#ifndef PCHLB_ABI_LAYOUT_H
#define PCHLB_ABI_LAYOUT_H

#include "flow.h"
#include "modes.h"
#include "protocols.h"
#include "reasons.h"

#define PCHLB_LAYOUT 1

enum pchlb_when_empty {
	PCHLB_EMPTY_REJECT,
	PCHLB_EMPTY_DROP,
	PCHLB_EMPTY_ANY,
};

/* Which backends a service's table is made of. */
enum pchlb_pool {
	PCHLB_POOL_ORDINARY,
	PCHLB_POOL_BACKUP,
	PCHLB_POOL_ANY,
	PCHLB_POOL_EMPTY,
};

/* A dsr, ipip or gue service takes the fast path if its pool is ordinary and of one address family.
 */
#define PCHLB_FAST_PATH(mode, v4) (1 + 2 * (mode) + (v4))

/* All that a usual packet needs to know of its service. A VIP's own entry has this form too. */
struct pchlb_service {
	union pchlb_addr vip;
	__u16 port_min, port_max;
	__u8 proto; /* 0 in a VIP's own entry, which catches what no service does */
	__u8 mode;
	__u8 flows;
	__u8 hash;
	__u64 salt;
	__u32 line; /* where this header is */
	__u32 slots;
	__u32 fallbacks;
	__u32 mask; /* as in struct pchlb_table */
	__u32 flow_salt; /* pchlb_flow_salt() */
	__u8 fast_path; /* PCHLB_FAST_PATH(), or 0 */
	__u8 overhead; /* pchlb_overhead(), for the fast path */
	__u8 pool; /* in a VIP's entry, the best of its services' */
	__u8 source_prefixes; /* a bit for each family of backend that has a tunnel source prefix */
	union {
		__u32 idle; /* with "flows track": ticks until a flow is forgotten */
		__u32 marked_until; /* with "flows second-chance": the tick when all is settled */
		/*
		 * In a VIP's entry, for TCP and for UDP: a port of the only service, if that hashes
		 * no ports. A fragment needs none to find its backend there.
		 */
		__u16 fragment_ports[PCHLB_PROTO_COUNT];
	};
	__be16 gue_port;
};

/* The line after the header: what few packets need. */
struct pchlb_service_extra {
	union pchlb_addr source[2]; /* prefixes for tunnels, indexed by "is IPv4" */
	__u32 source_mask[2]; /* the bits of their last word that vary by flow, in host order */
	__u32 span; /* the number of marks, or of members: each kind of flows has only its own */
	__u8 when_empty;
	__u8 max_hops;
	__u32 lines; /* of the whole block */
	__u32 user; /* offset in lines of the part that only user space reads */
};

/* A member is a backend's id under this flag. It stays at one position while it is there. */
#define PCHLB_MEMBER_ALIVE (1U << 31)

#define PCHLB_LINE_WORDS 16
#define PCHLB_HEADER_LINES 2

/* Where a service's members or marks start. */
PCHLB_INLINE __u32 pchlb_after_table(const struct pchlb_service *service)
{
	return PCHLB_HEADER_LINES +
	       DIV_ROUND_UP(service->slots + service->fallbacks, PCHLB_LINE_WORDS);
}

/* For pchlb_flow_tag(). It outlasts changes of the seed, and upgrades. */
PCHLB_INLINE __u32 pchlb_flow_salt(const union pchlb_addr *vip, __u8 proto)
{
	return ((vip->halves[0] * PCH_GOLDEN + vip->halves[1]) ^ proto) * PCH_MULTIPLIER >> 32;
}

union pchlb_line {
	struct pchlb_service service;
	struct pchlb_service_extra extra;
	__u32 words[PCHLB_LINE_WORDS];
};

/*
 * The directory is probed linearly from the hash of a service's port, or for a range, from that
 * of its VIP alone. Narrow entries are inserted first, so the first match is the most specific.
 * A bucket holds a header's line under a tag from the hash, or 0.
 */
#define PCHLB_BUCKET_TAG (~PCHLB_ID_MASK)

PCHLB_INLINE __u64 pchlb_directory_hash(const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	__u64 x = vip->halves[0] * PCH_GOLDEN + vip->halves[1];

	return (x ^ x >> 32 ^ (__u64)proto << 16 ^ port) * PCH_MULTIPLIER;
}

PCHLB_INLINE __u32 pchlb_directory_home(__u64 hash)
{
	return hash >> 40;
}

PCHLB_INLINE __u32 pchlb_directory_tag(__u64 hash)
{
	return (__u32)(hash >> 8) & PCHLB_BUCKET_TAG;
}

PCHLB_INLINE bool pchlb_service_matches(const struct pchlb_service *service,
					const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	return pchlb_addr_equal(&service->vip, vip) &&
	       (service->proto == proto || !service->proto) && port >= service->port_min &&
	       port <= service->port_max;
}

/*
 * The datapath's cache of the kernel's route and neighbour. CPUs refresh it without a lock: they
 * write equal values, except just as a next hop changes, when a torn read may cost a packet.
 */
struct pchlb_route {
	__u32 macs[3]; /* destination and source, as in an Ethernet header */
	__u32 ifindex;
	__u32 expires; /* jiffies */
	__u16 mtu;
	__u16 vlan; /* a tag to add on @ifindex, or 0 */
};

/* A backend of one service. It keeps its id, and so its counters, for as long as it is there. */
struct pchlb_backend {
	union pchlb_addr addr;
	union pchlb_addr source; /* our own address towards it, or all zeros */
	struct pchlb_route route;
	__u32 member; /* its position among the members, under the generation of its id */
	__be16 port;
	__u8 flags;
	__u8 confirmed; /* when the kernel last checked the neighbour, in wrapping seconds */
};

PCHLB_INLINE __u32 pchlb_owner(__u32 id, __u32 member)
{
	return (member & ~PCHLB_ID_MASK & PCHLB_OWNER_MASK) | id;
}

#define PCHLB_BACKEND_REDIRECT 1 /* XDP can transmit on route.ifindex from another interface */
#define PCHLB_BACKEND_PUNT 2 /* XDP cannot transmit there at all */
#define PCHLB_BACKEND_CONFIRM 4 /* XDP asks the punt handler to have the neighbour checked */

/* How XDP transmits on behalf of an interface that a route names. */
struct pchlb_link {
	__u32 ifindex;
	__u16 vlan;
	__u16 flags; /* for its backends */
};

struct pchlb_traffic {
	__u64 packets;
	__u64 bytes; /* of the client's IP packets */
};

/* A per-CPU array costs a pointer chase for each element, so one element serves many ids. */
#define PCHLB_CHUNK_IDS 64

struct pchlb_chunk {
	struct pchlb_traffic ids[PCHLB_CHUNK_IDS];
};

struct pchlb_stats {
	__u64 reasons[PCHLB_REASON_ROOM];
};

/* What "pchlb trace" wants to see. Zero fields match all. */
struct pchlb_trace_filter {
	union pchlb_addr vip;
	union pchlb_addr client, client_mask;
	__u64 reasons; /* a bit for each; PCHLB_OK is a packet that is forwarded */
	__u16 port_min, port_max;
	__be16 client_port;
	__u8 proto;
};

#define PCHLB_TRACE_BYTES 256

struct pchlb_trace_event {
	__u64 time; /* CLOCK_MONOTONIC */
	union pchlb_addr client, vip, backend;
	union pchlb_ports ports;
	__u32 ifindex;
	__u32 slot, probes; /* 0 probes if the hash did not choose the backend */
	__u32 frame_len, captured;
	__be16 backend_port;
	__u8 proto;
	__u8 reason;
	__u8 frame[PCHLB_TRACE_BYTES]; /* as it arrived */
};

struct pchlb_limits {
	__u32 services;
	__u32 backends;
	__u32 slots;
	__u32 flows;
	__u32 nat_flows;
};

#define PCHLB_DEFAULT_NAT_FLOWS 131072
#define PCHLB_DEFAULT_FLOWS 2000000
#define PCHLB_DEFAULT_SERVICES 4096
#define PCHLB_DEFAULT_BACKENDS 65536
#define PCHLB_DEFAULT_SLOTS 131072
#define PCHLB_DEFAULT_LIMITS                                                         \
	{                                                                            \
		PCHLB_DEFAULT_SERVICES, PCHLB_DEFAULT_BACKENDS, PCHLB_DEFAULT_SLOTS, \
			PCHLB_DEFAULT_FLOWS, PCHLB_DEFAULT_NAT_FLOWS                 \
	}

/* Twice over, because one change may replace everything while the old is still in use. */
#define PCHLB_IDS(backends) (2 * (backends) + 1)
#define PCHLB_CHUNKS(backends) DIV_ROUND_UP(PCHLB_IDS(backends), PCHLB_CHUNK_IDS)

/*
 * The arena: the backends by id, a bitmap of the ids in use, and two halves that are used in turn.
 * No backend has the id 0, so the first line stays empty.
 */
#define PCHLB_HEAD_LINES(backends) (PCHLB_IDS(backends) + DIV_ROUND_UP(PCHLB_IDS(backends), 512))
#define PCHLB_HALF_LINES(services, backends, slots) \
	(256 + 11 * (services) + (backends)*5 / 8 + (slots) / 4)
#define PCHLB_ARENA_LINES(services, backends, slots) \
	(PCHLB_HEAD_LINES(backends) + 2 * PCHLB_HALF_LINES(services, backends, slots))

#define PCHLB_DEFAULT_ARENA_LINES \
	PCHLB_ARENA_LINES(PCHLB_DEFAULT_SERVICES, PCHLB_DEFAULT_BACKENDS, PCHLB_DEFAULT_SLOTS)

/* The arena's size, which the verifier must see as a constant. */
struct pchlb_bounds {
	__u32 zero; /* the arena's key */
	__u32 ids, lines, words;
};

#define PCHLB_BOUNDS_MAP ".rodata.pchlb"
#define PCHLB_BOUNDS(lines, backends)                                   \
	{                                                               \
		0, PCHLB_IDS(backends), lines, (lines)*PCHLB_LINE_WORDS \
	}

/* A socket with this mark over a backend's id reaches that backend through the VIP. */
#define PCHLB_CHECK_FWMARK 0x9c000000

#define PCHLB_STATE_MAP ".data.pchlb"

struct pchlb_state {
	__u32 layout; /* stays first in every layout */
	__u32 hz; /* jiffies a second; 0 until a command has set the balancer up */
	__u64 root; /* the directory's line, and above it its number of buckets less one */
	__u64 secret; /* keys the tables that this node alone sees */
	__u64 trace_until; /* CLOCK_MONOTONIC; the datapath zeroes it when it has passed */
	struct pchlb_limits limits;
	__u32 nat_size; /* 0 until the first NAT service, which is when its maps get their size */
	__u16 host_port_min, host_port_max; /* the host's own ephemeral ports, which NAT avoids */
	__u32 generic_xdp; /* some interface has it */
	struct pchlb_trace_filter trace;

	/* Only user space reads these. */
	__u32 used[2]; /* lines taken in each half of the arena */
	__u32 sysctls; /* the ones to restore on detach */
	__u32 egress; /* whether the egress program is wanted */
	__u32 changes; /* rises with each change of services, and perhaps without one */
	__u32 route_table; /* where the VIPs' routes are kept, or 0 */
	__u32 withdrawn;
	__u32 metrics_port;
	union pchlb_addr metrics_addr;

	/* The datapath writes these, so they keep off the line that every packet reads. */
	__u64 punt_until __attribute__((aligned(64))); /* jiffies */
	__u32 nat_next; /* the translation to consider for reuse next */
};

_Static_assert(sizeof(union pchlb_line) == 64, "a line is a cache line");
_Static_assert(sizeof(struct pchlb_backend) == 64, "a backend is a cache line");
_Static_assert(PCHLB_REASON_COUNT <= PCHLB_REASON_ROOM, "the reasons fit their map");

#endif
