/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The transport protocols that a service can have. Code that treats them differently uses a switch
 * on enum pchlb_proto with no default, so the compiler lists every place that a new one needs.
 */
#ifndef PCHLB_ABI_PROTOCOLS_H
#define PCHLB_ABI_PROTOCOLS_H

#include "base.h"

/* A row has the name, the number in an IP header, and the checksum's offset in the header. */
/* clang-format off */
#define PCHLB_PROTOS(ROW) \
	ROW(TCP, "tcp",  6, 16) \
	ROW(UDP, "udp", 17,  6)

#define PCHLB_PROTO_ENUM(id, name, number, checksum) PCHLB_##id = number,
#define PCHLB_PROTO_INDEX_ENUM(id, name, number, checksum) PCHLB_##id##_INDEX,
#define PCHLB_PROTO_NUMBER(id, name, number, checksum) number,
#define PCHLB_PROTO_NAME(id, name, number, checksum) name,
#define PCHLB_PROTO_INDEX(id, name, number, checksum) if (proto == number) return PCHLB_##id##_INDEX;
#define PCHLB_PROTO_CHECKSUM(id, name, number, checksum) if (proto == number) return checksum;

enum pchlb_proto {
	PCHLB_PROTOS(PCHLB_PROTO_ENUM)
};

enum {
	PCHLB_PROTOS(PCHLB_PROTO_INDEX_ENUM)
	PCHLB_PROTO_COUNT
};
/* clang-format on */

/* The protocol's row in the table, or PCHLB_PROTO_COUNT if it has none. */
PCHLB_INLINE __u32 pchlb_proto_index(__u8 proto)
{
	PCHLB_PROTOS(PCHLB_PROTO_INDEX)
	return PCHLB_PROTO_COUNT;
}

PCHLB_INLINE bool pchlb_is_transport(__u8 proto)
{
	return pchlb_proto_index(proto) < PCHLB_PROTO_COUNT;
}

PCHLB_INLINE __u32 pchlb_checksum_offset(enum pchlb_proto proto)
{
	PCHLB_PROTOS(PCHLB_PROTO_CHECKSUM)
	return 0;
}

/* Whether a checksum of zero means that the sender computed none. */
PCHLB_INLINE bool pchlb_checksum_is_optional(enum pchlb_proto proto)
{
	switch (proto) {
	case PCHLB_TCP:
		return false;
	case PCHLB_UDP:
		return true;
	}
	return false;
}

/* Whether a flow opens with a handshake, so that its first packet can be told from the others. */
PCHLB_INLINE bool pchlb_has_handshake(enum pchlb_proto proto)
{
	switch (proto) {
	case PCHLB_TCP:
		return true;
	case PCHLB_UDP:
		return false;
	}
	return false;
}

#endif
