/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A service's block in the arena, and the directory that leads to it. Part of the map layout.
 *
 *	header | extra | affinity | slots | members | marks | past tables | allowed |
 *	nat-source | shared clients | server ids | user space's part
 *
 * Each part starts on a cache line. The usual packet reads the header and one slot.
 */
#ifndef PCHLB_ABI_SERVICE_H
#define PCHLB_ABI_SERVICE_H

#include "key.h"
#include "modes.h"
#include "protocols.h"
#include "quic.h"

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

/*
 * The header of a block. A VIP's own entry, which catches what no service does, is just a header. A
 * prefix of VIPs has one such entry for all of them.
 */
struct pchlb_service {
	union pchlb_addr vip; /* of a prefix, the first */
	__u16 port_min, port_max;
	union {
		struct {
			__u8 proto; /* 0 in a VIP's own entry */
			__u8 host_bits; /* those that vary in its prefix; 0 for a single VIP */
		};
		__le16 scope; /* both, for one comparison */
	};
	__u8 tunnel; /* enum pchlb_tunnel */
	__u8 flows; /* enum pchlb_flows, as service_flows() gives it */
	__u64 salt; /* pchlb_salt(), or for a prefix pchlb_salt_stem() */
	__u32 line; /* where this header is */
	__u32 slots, mask; /* as in struct pchlb_table */
	__u32 flow_salt; /* pchlb_flow_salt() */
	union {
		__u32 idle; /* ticks until a flow is forgotten */
		/*
		 * In a VIP's entry, for each protocol: a port of the only service, if that hashes
		 * no ports. Such a service can take a fragment whose ports are not known.
		 */
		__u16 fragment_ports[PCHLB_PROTO_COUNT];
	};
	/*
	 * With track, all packets read the flow table until this tick: always with persistence,
	 * QUIC or counts, and otherwise in a block that is about to be replaced. With
	 * second-chance, the tick when the last mark lapses.
	 */
	__u32 settled_at;
	__be16 gue_port;
	__u8 overhead[2]; /* pchlb_overhead(), indexed by "the backend is IPv4" */
	/*
	 * If the counters of all its backends are in one chunk, that chunk's number plus one; or
	 * else 0.
	 */
	__u16 only_chunk;
	__u8 persistent : 1;
	__u8 : 1;
	__u8 has_allow : 1; /* only the clients in pchlb_service_affinity.allowed may use it */
	__u8 serves_here : 1; /* this host is or was one of its backends */
	__u8 quic : 1;
	__u8 by_load : 1; /* its connections are counted, and new flows go by that; see tally.h */
	__u8 least_connections : 1;
	__u8 plain : 1; /* it has one port, and none of the rarer options; see option_of() */
	__u8 hash : 2; /* enum pchlb_hash */
	__u8 translation : 2; /* enum pchlb_translation */
	__u8 pool : 2; /* enum pchlb_pool; in a VIP's entry, the best of its services' */
	/* A bit for each family of backend that has a prefix of tunnel sources. */
	__u8 source_prefixes : 2;
};

#define PCHLB_NEVER_SETTLED (~0U)

/* The line after the header: what few packets need. */
struct pchlb_service_extra {
	union pchlb_addr source[2]; /* prefixes for tunnels, indexed by "is IPv4" */
	__u32 source_mask[2]; /* the bits of their last word that vary by flow, in host order */
	__u32 fallbacks; /* as in struct pchlb_table */
	__u32 member_count;
	__u32 members; /* their offset in lines */
	__u32 user; /* the offset in lines of the part that only user space reads */
	__u32 lines; /* of the whole block */
	__u8 when_empty;
	__u8 max_hops;
};

/* The third line: what keeps flows and clients on their backend. Offsets are in lines. */
struct pchlb_service_affinity {
	union pchlb_addr client_mask; /* clients that are equal under it count as one */
	__u32 persistence; /* ticks until a silent client is forgotten */
	__u32 marks, mark_count; /* see hops.h */
	__u32 pasts, past_count; /* see watch.h */
	__u32 span; /* the same */
	__u32 shared_clients; /* or 0 if its persistent clients are its own */
	__u32 allowed, allowed_count; /* of struct pchlb_range, sorted and disjoint */
	__u32 ids, id_count; /* of all its backends; this offset is in words */
	union {
		__u32 nat_source; /* or 0 if SNAT uses the host's own address */
		__u32 server_ids; /* with QUIC, which NAT cannot have; or 0 if no backend has one */
	};
};

/* What names the persistent clients of a service with several addresses. */
struct pchlb_shared_clients {
	__u32 flow_salt;
	__u16 port_min, port_max;
};

struct pchlb_nat_source {
	union pchlb_addr first;
	__be32 mask; /* the bits of its last word that may vary */
};

/* Addresses as numbers of 128 bits in host order, with the upper half first. */
struct pchlb_range {
	__u64 first[2], last[2];
};

#define PCHLB_ALLOW_BITS 16
#define PCHLB_MAX_ALLOWED (1U << PCHLB_ALLOW_BITS)

PCHLB_INLINE bool pchlb_is_at_most(__u64 high, __u64 low, __u64 limit_high, __u64 limit_low)
{
	return high < limit_high || (high == limit_high && low <= limit_low);
}

/* A table that the service had before a change. A removed backend's slots have the id 0. */
struct pchlb_past {
	__u64 salt; /* as in the header */
	__u64 seed; /* that the salt was made of */
	__u32 words; /* their offset in lines */
	__u32 slots, fallbacks, mask; /* as in struct pchlb_table */
	__u32 until; /* the tick when it lapses, unless it is held */
	__u8 hash, spare[3];
	__u32 kept; /* held flows may go by it until then, even if that is later */
};

/* Two are the rule. user/model/placement/history.c explains the third. */
#define PCHLB_MAX_PASTS 3

/*
 * The members tell a tracked flow whether its backend is still alive. Each backend keeps one
 * position among them, and the word there is its id under these flags, or 0 while it is down.
 */
#define PCHLB_MEMBER_ALIVE (1U << 31)
#define PCHLB_MEMBER_DRAINING (1U << 30)
/* It keeps no persistent client: a backup while ordinary backends serve, or one that is failing. */
#define PCHLB_MEMBER_STANDBY (1U << 29)

#define PCHLB_LINE_WORDS 16
#define PCHLB_HEADER_LINES 3

PCHLB_INLINE __u16 pchlb_scope(__u8 proto, __u8 host_bits)
{
	return host_bits << 8 | proto;
}

/*
 * For pchlb_flow_tag(). It outlasts changes of the seed, and upgrades. The @old salts of
 * neighbouring VIPs differ in few bits, so neighbouring clients of the two may share a tag.
 */
PCHLB_INLINE __u32 pchlb_flow_salt(const union pchlb_addr *vip, __u16 scope, bool old)
{
	__u64 salt = ((vip->halves[0] * PCH_GOLDEN + vip->halves[1]) ^ scope) * PCH_MULTIPLIER;

	return (old ? salt : pch_mix(salt ^ salt >> 32)) >> 32;
}

/* In place of a prefix's own @flow_salt, for a flow to @vip. Each VIP has flows of its own. */
PCHLB_INLINE __u32 pchlb_flow_salt_at(__u32 flow_salt, const union pchlb_addr *vip)
{
	return pchlb_absorb(flow_salt, vip);
}

union pchlb_line {
	struct pchlb_service service;
	struct pchlb_service_extra extra;
	struct pchlb_service_affinity affinity;
	struct pchlb_past past;
	struct pchlb_nat_source nat_source;
	struct pchlb_shared_clients shared_clients;
	struct pchlb_server_ids server_ids;
	__u32 words[PCHLB_LINE_WORDS];
};

_Static_assert(sizeof(union pchlb_line) == 64, "a line is a cache line");

/*
 * The directory is a hash table with open addressing. A search starts at the hash of a service's
 * port, or for a range, from that of its VIP alone. Narrow entries are inserted first, so the first
 * match is the most specific. A bucket holds a header's line under a tag from the hash, or 0.
 *
 * A packet that no service on its own address takes is looked up again under each size of prefix.
 */
#define PCHLB_BUCKET_TAG (~PCHLB_ID_MASK)

/*
 * Before the directory stand two lists of words, for IPv4 and for IPv6. Each has the numbers of
 * host bits that its family's prefixes have, in rising order, and ends with 0.
 */
#define PCHLB_V4_SIZES 32
#define PCHLB_V6_SIZES 128
#define PCHLB_SIZES_LINES ((PCHLB_V4_SIZES + PCHLB_V6_SIZES) / PCHLB_LINE_WORDS)

/*
 * With the filter, most packets that are for no VIP need no search. It has a byte for each hash of
 * an address, which is 0 only if no VIP has that hash. A change sets its bytes before it publishes
 * the directory, and clears bytes only afterwards.
 */
#define PCHLB_FILTER_BITS 11

struct pchlb_vip_filter {
	__u8 may_be_vip[2][1 << PCHLB_FILTER_BITS]; /* the first index is "is IPv4" */
};

PCHLB_INLINE __u32 pchlb_filter_index(const union pchlb_addr *address, bool v4)
{
	__u32 sum = address->words[3] + (v4 ? 0 : address->words[1]);

	return sum * (__u32)(PCH_GOLDEN >> 32) >> (32 - PCHLB_FILTER_BITS);
}

PCHLB_INLINE __u64 pchlb_directory_hash(const union pchlb_addr *vip, __u8 host_bits, __u8 proto,
					__u16 port)
{
	__u64 x = (__u64)vip->words[3] << 32 | (__u32)host_bits << 24 | (__u32)port << 8 | proto;

	if (!pchlb_addr_is_v4(vip))
		x ^= (vip->halves[0] ^ vip->halves[0] >> 32 ^ (__u64)vip->words[2] << 16) *
		     PCH_GOLDEN;
	return (x ^ x >> 32) * PCH_MULTIPLIER;
}

PCHLB_INLINE __u32 pchlb_directory_home(__u64 hash)
{
	return hash >> 40;
}

PCHLB_INLINE __u32 pchlb_directory_tag(__u64 hash)
{
	return (__u32)hash & PCHLB_BUCKET_TAG;
}

PCHLB_INLINE bool pchlb_service_matches(const struct pchlb_service *service,
					const union pchlb_addr *vip, __u8 host_bits, __u8 proto,
					__u16 port)
{
	__u16 scope = __le16_to_cpu(service->scope);

	return pchlb_addr_equal(&service->vip, vip) &&
	       (scope == pchlb_scope(proto, host_bits) || scope == pchlb_scope(0, host_bits)) &&
	       port >= service->port_min && port <= service->port_max;
}

#endif
