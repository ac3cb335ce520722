/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The flow table of "flows track". Part of the map layout. */
#ifndef PCHLB_ABI_FLOW_H
#define PCHLB_ABI_FLOW_H

#include "key.h"

/* Time is counted in ticks of 64 jiffies, so that 32 bits last for eight years of uptime. */
#define PCHLB_TICK_SHIFT 6

/* An owner is a backend's id, the low bits of that id's generation, and the flow's state. */
#define PCHLB_STATE_SHIFT 30
#define PCHLB_OWNER_MASK ((1U << PCHLB_STATE_SHIFT) - 1)

enum pchlb_flow_state {
	PCHLB_FLOW_NEW, /* seen once, so perhaps forged: another flow may evict it */
	PCHLB_FLOW_ESTABLISHED,
	PCHLB_FLOW_CLOSING,
	PCHLB_FLOW_HALF_OPEN, /* only in struct pchlb_syn */
};

#define PCHLB_HALF_OPEN_SECONDS 30
#define PCHLB_CLOSING_SECONDS 30

union pchlb_lease {
	struct {
		__u32 owner;
		__u32 expires; /* ticks; an entry that has expired is free */
	};
	__u64 both;
};

struct pchlb_flow {
	__u64 tag;
	union pchlb_lease lease;
};

/*
 * Each flow hashes to a bucket of 16 entries, in four cache lines. One of those lines is its home,
 * which is tried first, so most lookups read one line.
 */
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

/*
 * A fingerprint means nothing to a node with another secret. So an array beside the flow table has
 * the whole address of each entry's IPv6 client, from which any node can make its own tag. It is
 * written when a flow is inserted and never read by packets. An address that does not give the
 * entry's tag is left from an earlier flow.
 */
#define PCHLB_FLOW_ENTRIES(flows) (PCHLB_FLOW_LINES(flows) * PCHLB_LINE_FLOWS)

PCHLB_INLINE __u64 pchlb_flow_hash(__u64 secret, __u64 tag)
{
	return pch_mix(secret ^ tag);
}

/* The number of the first entry of a flow's home. The bucket's others differ in the low 4 bits. */
PCHLB_INLINE __u32 pchlb_flow_home(__u64 hash, __u32 flows)
{
	return (__u32)((hash >> 32) * PCHLB_FLOW_LINES(flows) >> 32) * PCHLB_LINE_FLOWS;
}

/*
 * A handshake. These have a small table of their own, where a new one simply replaces an old one,
 * so a flood of SYNs neither evicts a flow nor misses the cache.
 */
struct pchlb_syn {
	__u32 flow; /* the upper half of the flow's hash */
	__u32 seq; /* the client's sequence number after its SYN */
	union pchlb_lease lease;
};

#define PCHLB_SYNS 65536
#define PCHLB_LINE_SYNS 4
#define PCHLB_SYN_LINES (PCHLB_SYNS / PCHLB_LINE_SYNS)

struct pchlb_syn_line {
	struct pchlb_syn syns[PCHLB_LINE_SYNS];
};

#endif
