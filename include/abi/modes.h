/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The modes, which say how a packet reaches its backend. All other code asks the functions here
 * what a mode does, and never compares modes. So a new mode is one more row of the table.
 */
#ifndef PCHLB_ABI_MODES_H
#define PCHLB_ABI_MODES_H

#include "base.h"

/* What is put in front of the client's packet. */
enum pchlb_tunnel {
	PCHLB_TUNNEL_NONE,
	PCHLB_TUNNEL_IPIP, /* an IP header of the backend's family */
	PCHLB_TUNNEL_GUE, /* that, a UDP header and a GUE header */
};

/* Which addresses of the client's packet are translated. */
enum pchlb_translation {
	PCHLB_TRANSLATE_NONE,
	PCHLB_TRANSLATE_DESTINATION, /* DNAT */
	PCHLB_TRANSLATE_BOTH, /* DNAT and SNAT */
};

/* A mode's position is stored in maps and goes into the fingerprint, so add rows at the end. */
/* clang-format off */
#define PCHLB_MODES(ROW) \
	ROW(DSR,     "dsr",     PCHLB_TUNNEL_NONE, PCHLB_TRANSLATE_NONE) \
	ROW(IPIP,    "ipip",    PCHLB_TUNNEL_IPIP, PCHLB_TRANSLATE_NONE) \
	ROW(GUE,     "gue",     PCHLB_TUNNEL_GUE,  PCHLB_TRANSLATE_NONE) \
	ROW(NAT,     "nat",     PCHLB_TUNNEL_NONE, PCHLB_TRANSLATE_DESTINATION) \
	ROW(FULLNAT, "fullnat", PCHLB_TUNNEL_NONE, PCHLB_TRANSLATE_BOTH)

#define PCHLB_MODE_ENUM(id, name, tunnel, translation) PCHLB_MODE_##id,
#define PCHLB_MODE_NAME(id, name, tunnel, translation) name,
#define PCHLB_MODE_TUNNEL(id, name, tunnel, translation) if (mode == PCHLB_MODE_##id) return tunnel;
#define PCHLB_MODE_TRANSLATION(id, name, tunnel, translation) \
	if (mode == PCHLB_MODE_##id) return translation;

enum pchlb_mode {
	PCHLB_MODES(PCHLB_MODE_ENUM)
};
/* clang-format on */

PCHLB_INLINE enum pchlb_tunnel pchlb_mode_tunnel(enum pchlb_mode mode)
{
	PCHLB_MODES(PCHLB_MODE_TUNNEL)
	return PCHLB_TUNNEL_NONE;
}

PCHLB_INLINE enum pchlb_translation pchlb_mode_translation(enum pchlb_mode mode)
{
	PCHLB_MODES(PCHLB_MODE_TRANSLATION)
	return PCHLB_TRANSLATE_NONE;
}

PCHLB_INLINE bool pchlb_mode_is_tunnel(enum pchlb_mode mode)
{
	return pchlb_mode_tunnel(mode) != PCHLB_TUNNEL_NONE;
}

PCHLB_INLINE bool pchlb_mode_is_nat(enum pchlb_mode mode)
{
	return pchlb_mode_translation(mode) != PCHLB_TRANSLATE_NONE;
}

/* A packet that is still addressed to the VIP cannot cross a router on its way to the backend. */
PCHLB_INLINE bool pchlb_is_on_link(enum pchlb_tunnel tunnel, enum pchlb_translation translation)
{
	return tunnel == PCHLB_TUNNEL_NONE && translation == PCHLB_TRANSLATE_NONE;
}

PCHLB_INLINE bool pchlb_mode_is_on_link(enum pchlb_mode mode)
{
	return pchlb_is_on_link(pchlb_mode_tunnel(mode), pchlb_mode_translation(mode));
}

/* How flows keep their backend when the pool changes. Stored by position, like the modes. */
enum pchlb_flows {
	PCHLB_FLOWS_STATELESS,
	PCHLB_FLOWS_TRACK,
	PCHLB_FLOWS_SECOND_CHANCE,
	PCHLB_FLOWS_ON_CHANGE,
};

/* The bytes of a tunnel's fixed headers, towards a backend of either family. */
PCHLB_INLINE __u32 pchlb_tunnel_len(enum pchlb_tunnel tunnel, bool v4)
{
	const __u32 ip = v4 ? 20 : 40, udp = 8, gue = 4;

	switch (tunnel) {
	case PCHLB_TUNNEL_NONE:
		break;
	case PCHLB_TUNNEL_IPIP:
		return ip;
	case PCHLB_TUNNEL_GUE:
		return ip + udp + gue;
	}
	return 0;
}

/* The most bytes that a service adds to a packet. Second chance keeps room for a full hop list. */
PCHLB_INLINE __u32 pchlb_overhead(enum pchlb_mode mode, enum pchlb_flows flows, bool v4)
{
	__u32 len = pchlb_tunnel_len(pchlb_mode_tunnel(mode), v4);

	if (flows == PCHLB_FLOWS_SECOND_CHANCE)
		len += pchlb_hops_len(pchlb_max_hops(v4), v4);
	return len;
}

#endif
