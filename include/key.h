/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * From a flow to its 64-bit key. This is a stored format, pinned by test vectors: bytes are read
 * as little-endian words so that every architecture agrees.
 */
#ifndef PCHLB_KEY_H
#define PCHLB_KEY_H

#include "base.h"

enum pchlb_hash {
	PCHLB_HASH_5_TUPLE,
	PCHLB_HASH_3_TUPLE, /* both addresses and the protocol */
	PCHLB_HASH_SOURCE,
};

/* The ports as they stand in a TCP or UDP header. */
union pchlb_ports {
	struct {
		__be16 source;
		__be16 dest;
	};
	__u32 both;
};

PCHLB_INLINE __u64 pchlb_absorb(__u64 state, const union pchlb_addr *addr)
{
	state = pch_mix(state ^ __le64_to_cpu(addr->halves[0]));
	return pch_mix(state ^ __le64_to_cpu(addr->halves[1]));
}

/* A salt has two steps, so that a service on a prefix can leave the second to each packet. */
PCHLB_INLINE __u64 pchlb_salt_stem(__u64 seed, enum pchlb_hash hash, __u8 proto)
{
	__u64 stem = pch_mix(seed + PCH_GOLDEN);

	return hash == PCHLB_HASH_SOURCE ? stem : pch_mix(stem ^ proto);
}

PCHLB_INLINE __u64 pchlb_salt_at(__u64 stem, enum pchlb_hash hash, const union pchlb_addr *vip)
{
	return hash == PCHLB_HASH_SOURCE ? stem : pchlb_absorb(stem, vip);
}

/* The part of the key that all flows to one VIP of a service share. */
PCHLB_INLINE __u64 pchlb_salt(__u64 seed, enum pchlb_hash hash, const union pchlb_addr *vip,
			      __u8 proto)
{
	return pchlb_salt_at(pchlb_salt_stem(seed, hash, proto), hash, vip);
}

PCHLB_INLINE __u64 pchlb_key(__u64 salt, enum pchlb_hash hash, const union pchlb_addr *client,
			     union pchlb_ports ports)
{
	__u64 word = hash == PCHLB_HASH_5_TUPLE ? __le32_to_cpu(ports.both) : 0;

	if (pchlb_addr_is_v4(client))
		word |= (__u64)__le32_to_cpu(client->words[3]) << 32;
	else
		salt = pchlb_absorb(salt, client);
	return pch_mix(salt ^ word);
}

#endif
