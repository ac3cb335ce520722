/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A service's block in the arena, and the directory that leads to it. Part of the map layout.
 *
 *	header | extra | slots and fallbacks | members or marks | what only user space reads
 *
 * Each part starts on a cache line. The usual packet reads the header and one slot.
 */
#ifndef PCHLB_ABI_SERVICE_H
#define PCHLB_ABI_SERVICE_H

#include "modes.h"
#include "protocols.h"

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

/* The header of a block. A VIP's own entry, which catches what no service does, is just a header.
 */
struct pchlb_service {
	union pchlb_addr vip;
	__u16 port_min, port_max;
	__u8 proto; /* 0 in a VIP's own entry */
	__u8 tunnel; /* enum pchlb_tunnel */
	__u8 flows; /* enum pchlb_flows */
	__u8 hash; /* enum pchlb_hash */
	__u64 salt; /* pchlb_salt() */
	__u32 line; /* where this header is */
	__u32 slots, mask; /* as in struct pchlb_table */
	__u32 flow_salt; /* pchlb_flow_salt() */
	union {
		__u32 idle; /* with "flows track": ticks until a flow is forgotten */
		__u32 marked_until; /* with "flows second-chance": the tick when the last mark
				       lapses */
		/*
		 * In a VIP's entry, for each protocol: a port of the only service, if that hashes
		 * no ports. Such a service can take a fragment whose ports are not known.
		 */
		__u16 fragment_ports[PCHLB_PROTO_COUNT];
	};
	/* The tick by which every handshake that began before the last change has expired. */
	__u32 settled_at;
	__be16 gue_port;
	__u8 overhead[2]; /* pchlb_overhead(), indexed by "the backend is IPv4" */
	/* If the counters of all its backends are in one chunk, that chunk's number plus one; or
	 * else 0. */
	__u16 only_chunk;
	__u8 usual_tunnel_len; /* pchlb_tunnel_len() for the family that most backends have */
	__u8 translation : 2; /* enum pchlb_translation */
	__u8 pool : 2; /* enum pchlb_pool; in a VIP's entry, the best of its services' */
	__u8 source_prefixes : 2; /* a bit for each family of backend that has a tunnel source
				     prefix */
};

/* The line after the header: what few packets need. */
struct pchlb_service_extra {
	union pchlb_addr source[2]; /* prefixes for tunnels, indexed by "is IPv4" */
	__u32 source_mask[2]; /* the bits of their last word that vary by flow, in host order */
	__u32 fallbacks; /* as in struct pchlb_table */
	__u32 span; /* the number of members with "flows track", or else of marks */
	__u32 members; /* the offset in lines of those members or marks */
	__u32 user; /* the offset in lines of the part that only user space reads */
	__u32 lines; /* of the whole block */
	__u8 when_empty;
	__u8 max_hops;
};

/*
 * The members tell a tracked flow whether its backend is still alive. Each backend keeps one
 * position among them, and the word there is its id under this flag, or 0 while it is down.
 */
#define PCHLB_MEMBER_ALIVE (1U << 31)

#define PCHLB_LINE_WORDS 16
#define PCHLB_HEADER_LINES 2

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

_Static_assert(sizeof(union pchlb_line) == 64, "a line is a cache line");

/*
 * The directory is a hash table with open addressing. A search starts at the hash of a service's
 * port, or for a range, from that of its VIP alone. Narrow entries are inserted first, so the first
 * match is the most specific. A bucket holds a header's line under a tag from the hash, or 0.
 */
#define PCHLB_BUCKET_TAG (~PCHLB_ID_MASK)

PCHLB_INLINE __u64 pchlb_directory_hash(const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	__u64 x = (__u64)vip->words[3] << 32 | (__u32)port << 8 | proto;

	if (!pchlb_addr_is_v4(vip))
		x ^= pch_mix(vip->halves[0] * PCH_GOLDEN + vip->words[2]);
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
					const union pchlb_addr *vip, __u8 proto, __u16 port)
{
	return pchlb_addr_equal(&service->vip, vip) &&
	       (service->proto == proto || !service->proto) && port >= service->port_min &&
	       port <= service->port_max;
}

#endif
