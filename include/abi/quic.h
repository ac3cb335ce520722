/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Keeping a QUIC connection on its backend when the client's address changes. Part of the map
 * layout.
 *
 * A server id is the part of a connection id that a server uses to name itself. In the plaintext
 * form of QUIC-LB (draft-ietf-quic-load-balancers), a connection id is
 *
 *	configuration (3 bits) | any (5 bits) | server id | nonce (4 bytes or more)
 *
 * A learnt id is any other connection id that a client has sent in a long header. It has an entry
 * in a flow table of its own, as if it were a flow from an IPv6 client: see learnt_id.h.
 */
#ifndef PCHLB_ABI_QUIC_H
#define PCHLB_ABI_QUIC_H

#include "base.h"

#define PCHLB_QUIC_MAX_ID 20 /* bytes; RFC 9000, 17.2 */
#define PCHLB_QUIC_MIN_NONCE 4
#define PCHLB_MAX_SERVER_ID (PCHLB_QUIC_MAX_ID - 1 - PCHLB_QUIC_MIN_NONCE)
#define PCHLB_QUIC_UNROUTABLE 0xe0 /* the configuration of a server that has no id */

/* Different connections would often have the same shorter one. */
#define PCHLB_MIN_LEARNT_ID 4

/* The first 16 bytes of a connection id, which hold any server id. */
union pchlb_id_start {
	__u64 words[2];
	__u8 bytes[16];
};

/* This line is followed by a hash table with open addressing, which is at most half full. */
struct pchlb_server_ids {
	union pchlb_id_start mask; /* the bytes that hold the server id */
	__u32 bucket_mask;
	__u32 shortest; /* the fewest bytes of a connection id that has one */
	bool partial; /* some backend has none, so its random ids may look like a server id */
};

/* Only a backend that is alive has one of these. */
struct pchlb_server_id {
	__u64 name;
	__u32 member; /* its word among the members, or 0 in an empty bucket */
	__u32 spare;
};

#define PCHLB_LINE_SERVER_IDS 4

/*
 * It tells server ids of up to 7 bytes apart for certain. The command checks that for longer ones.
 */
PCHLB_INLINE __u64 pchlb_server_id_name(__u64 first, __u64 second)
{
	return first ^ pch_stir(second * PCH_GOLDEN);
}

PCHLB_INLINE __u32 pchlb_server_id_home(__u64 name)
{
	return (name ^ name >> 32) * PCH_MULTIPLIER >> 40;
}

/*
 * A busy flow renews its learnt id only once in so many ticks, because that is a second cache miss.
 */
PCHLB_INLINE __u32 pchlb_id_renewal_period(__u32 idle)
{
	return idle / 4 + 1;
}

/* So the id outlasts its flow, even if one renewal is missed. */
PCHLB_INLINE __u32 pchlb_learnt_id_life(__u32 idle)
{
	return idle + 2 * pchlb_id_renewal_period(idle);
}

#endif
