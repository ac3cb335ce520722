/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The flow tables. Part of the map layout. */
#ifndef PCHLB_ABI_FLOW_H
#define PCHLB_ABI_FLOW_H

#include "key.h"

/* Time is counted in ticks of 64 jiffies, so that 32 bits last for eight years of uptime. */
#define PCHLB_TICK_SHIFT 6

/* An owner is a backend's id, three flags, the low bits of that id's generation, and a state. */
#define PCHLB_BACKEND_MASK ((1U << 21) - 1)
/* Sync has written the entry, and no packet has renewed it here since. */
#define PCHLB_COPY (1U << 21)
/* The entry is a pinned handshake if it is new, and otherwise a SYN has come on its ports. */
#define PCHLB_SAW_SYN (1U << 22)
/* The flow would go to another backend without its entry, so that is not evicted lightly. */
#define PCHLB_PINNED (1U << 23)
#define PCHLB_OWNER_FLAGS (PCHLB_COPY | PCHLB_SAW_SYN | PCHLB_PINNED)
#define PCHLB_STATE_SHIFT 30
#define PCHLB_STATE_MASK (~0U << PCHLB_STATE_SHIFT)
#define PCHLB_OWNER_MASK (~PCHLB_STATE_MASK & ~PCHLB_OWNER_FLAGS)

enum pchlb_flow_state {
	PCHLB_FLOW_NEW, /* seen once, so perhaps forged */
	PCHLB_FLOW_ESTABLISHED,
	PCHLB_FLOW_CLOSING, /* the client has sent a FIN */
	PCHLB_FLOW_RESET, /* its last packet was a RST, which the backend may have refused */
	PCHLB_FLOW_HALF_OPEN, /* never stored; user space reports a handshake so */
};

/* As long as the kernel's conntrack waits in SYN_SENT and in FIN_WAIT. */
#define PCHLB_HALF_OPEN_SECONDS 120
#define PCHLB_CLOSING_SECONDS 120

/* A closing flow or a handshake that has been silent so long is taken to be over. */
#define PCHLB_QUIET_SECONDS 2

/* They have one form and one size. They are apart so that a flood in one takes no other's room. */
enum pchlb_flow_table {
	PCHLB_FLOW_TABLE,
	PCHLB_MOVED_TABLE, /* on-change's flows, but only in layout 2 and in the records of sync */
	PCHLB_CLIENT_TABLE, /* for persistence; an entry's ports are the service's range */
	PCHLB_QUIC_TABLE, /* the learnt ids of quic.h */
	PCHLB_FLOW_TABLES,
};

union pchlb_lease {
	struct {
		__u32 owner;
		__u32 expires; /* ticks; an entry that has expired is free */
	};
	__u64 both;
};

/* It is no copy. */
PCHLB_INLINE union pchlb_lease pchlb_make_lease(__u32 owner, enum pchlb_flow_state phase,
						__u32 expires)
{
	return (union pchlb_lease){ .owner = (owner & ~(PCHLB_STATE_MASK | PCHLB_COPY)) |
					     (__u32)phase << PCHLB_STATE_SHIFT,
				    .expires = expires };
}

PCHLB_INLINE enum pchlb_flow_state pchlb_state_of(__u32 owner)
{
	return owner >> PCHLB_STATE_SHIFT;
}

/* The backend's id, or 0. */
PCHLB_INLINE __u32 pchlb_backend_of(union pchlb_lease lease)
{
	return lease.owner & PCHLB_BACKEND_MASK;
}

PCHLB_INLINE bool pchlb_is_closed(union pchlb_lease lease)
{
	return pchlb_state_of(lease.owner) >= PCHLB_FLOW_CLOSING;
}

PCHLB_INLINE bool pchlb_is_handshake(union pchlb_lease lease)
{
	return (lease.owner & (PCHLB_STATE_MASK | PCHLB_SAW_SYN)) == PCHLB_SAW_SYN;
}

PCHLB_INLINE __u32 pchlb_ticks_in(__u32 seconds, __u32 hz)
{
	return seconds * hz >> PCHLB_TICK_SHIFT;
}

/* The ticks since a closed flow's last packet. In user space, @now may be a tick before that. */
PCHLB_INLINE __s32 pchlb_closed_for(union pchlb_lease lease, __u32 now, __u32 hz)
{
	return (__s32)(now + pchlb_ticks_in(PCHLB_CLOSING_SECONDS, hz) - lease.expires);
}

PCHLB_INLINE bool pchlb_has_gone_quiet(union pchlb_lease lease, __u32 now, __u32 hz)
{
	return pchlb_closed_for(lease, now, hz) >= (__s32)pchlb_ticks_in(PCHLB_QUIET_SECONDS, hz);
}

/*
 * The balancer cannot tell whether the backend took a FIN or a RST, and half of a connection may
 * stay open. So an entry that is closed goes on routing for the @idle time, even after it has
 * expired, unless another flow takes its place.
 */
PCHLB_INLINE bool pchlb_still_routes(union pchlb_lease lease, __u32 idle, __u32 now, __u32 hz)
{
	return unlikely(pchlb_is_closed(lease)) ? pchlb_closed_for(lease, now, hz) < (__s32)idle :
						  lease.expires > now;
}

/* The same, for one who does not know the idle time. */
PCHLB_INLINE bool pchlb_may_route(union pchlb_lease lease, __u32 now)
{
	return lease.expires > now || pchlb_is_closed(lease);
}

struct pchlb_flow {
	__u64 tag;
	union pchlb_lease lease;
};

/* A bucket has 16 entries, in four cache lines. bucket.h has the rules. */
#define PCHLB_LINE_FLOWS 4
#define PCHLB_BUCKET_FLOWS 16

struct pchlb_flow_line {
	struct pchlb_flow flows[PCHLB_LINE_FLOWS];
};

#define PCHLB_FLOW_LINES(flows) \
	(DIV_ROUND_UP(flows, PCHLB_BUCKET_FLOWS) * (PCHLB_BUCKET_FLOWS / PCHLB_LINE_FLOWS))

/*
 * A tag names a flow: the ports, under the client's IPv4 address or a keyed fingerprint of its
 * IPv6 one. The service's @salt tells apart the same client's flows to different VIPs.
 */
PCHLB_INLINE __u64 pchlb_flow_tag(__u64 secret, __u32 salt, const union pchlb_addr *client,
				  union pchlb_ports ports)
{
	__u32 name = pchlb_addr_is_v4(client) ? client->words[3] : pchlb_absorb(secret, client);

	return (__u64)(name ^ salt) << 32 | ports.both;
}

/* What stands for the ports in the tag of a persistent client. */
PCHLB_INLINE union pchlb_ports pchlb_range_ports(__u16 port_min, __u16 port_max)
{
	return (union pchlb_ports){ .source = port_min, .dest = port_max };
}

/* A learnt id has its length in what stands for its ports, under a hash of its bytes. */
#define PCHLB_ID_LENGTH_MASK 31

PCHLB_INLINE __u32 pchlb_learnt_id_length(union pchlb_ports ports)
{
	return __le32_to_cpu(ports.both) & PCHLB_ID_LENGTH_MASK;
}

/*
 * A fingerprint means nothing to a node with another secret. So an array beside the flow table has
 * the whole address of each entry's IPv6 client, from which any node can make its own tag. It is
 * written when a flow is inserted and never read by packets. An address that does not give the
 * entry's tag is left from an earlier flow.
 *
 * A second array has the VIP of each flow to a service on a prefix.
 */
enum pchlb_flow_end {
	PCHLB_CLIENT_END,
	PCHLB_VIP_END,
	PCHLB_FLOW_ENDS,
};

/* Where such an array is in its holder. */
#define PCHLB_ADDRESSES_INDEX(end, table) ((end) * PCHLB_FLOW_TABLES + (table))

#define PCHLB_FLOW_ENTRIES(flows) (PCHLB_FLOW_LINES(flows) * PCHLB_LINE_FLOWS)

PCHLB_INLINE __u32 pchlb_flow_hash(__u64 secret, __u64 tag)
{
	return pch_mix(secret ^ tag) >> 32;
}

/* The number of the first entry of a flow's home. The bucket's others differ in the low 4 bits. */
PCHLB_INLINE __u32 pchlb_flow_home(__u32 hash, __u32 flows)
{
	return (__u32)((__u64)hash * PCHLB_FLOW_LINES(flows) >> 32) * PCHLB_LINE_FLOWS;
}

/* A handshake's tag has its flow's hash, and the client's sequence number after its SYN. */
PCHLB_INLINE __u64 pchlb_handshake_tag(__u32 hash, __u32 seq)
{
	return (__u64)hash << 32 | seq;
}

/*
 * A handshake that must not be lost is pinned in its flow's buckets. The others have a small table
 * of their own, where a new one simply replaces an old one, so a flood of SYNs neither evicts a
 * flow nor misses the cache.
 *
 * CPUs write these entries without reserving them. So a tag is stored sealed with its owner, and
 * one flow's tag beside another's lease matches no flow. Sealing a second time undoes it.
 */
PCHLB_INLINE __u64 pchlb_seal(__u64 tag, union pchlb_lease lease)
{
	return tag ^ (__u64)lease.owner << 32;
}

#define PCHLB_SYNS 65536
#define PCHLB_SYN_LINES (PCHLB_SYNS / PCHLB_LINE_FLOWS)

/* A command runs the program with this frame, to have it store the packets that a CPU has logged.
 */
struct pchlb_log_request {
	__u32 cpu;
	__u32 zeros[3]; /* so the frame has no protocol */
	__u64 secret; /* as in the state */
};

#endif
