/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the packet inside a tunnel. */
#ifndef PCHLB_BPF_LIB_PARSE_TUNNEL_H
#define PCHLB_BPF_LIB_PARSE_TUNNEL_H

#include "parse.h"

/*
 * Moves *off past the GUE header, and returns the protocol of what follows, or 0. Variant 1 has no
 * header: its two version bits are the start of the IP version, 4 or 6.
 */
static __always_inline __u8 skip_gue(hook_ctx *ctx, __u32 *off)
{
	struct gue_hdr gue;

	if (!hook_read(ctx, *off, &gue, sizeof(gue)))
		return 0;
	if (gue.words >> 4 == 4)
		return IPPROTO_IPIP;
	if (gue.words >> 4 == 6)
		return IPPROTO_IPV6;
	if (gue.words > GUE_WORDS_MASK || gue.flags)
		return 0;
	*off += sizeof(gue) + gue.words * 4;
	return gue.proto;
}

/* Any UDP is taken for GUE, so check its port. @inner may be @outer. */
PCHLB_GLOBAL bool HOOKED(parse_tunnel)(hook_ctx *ctx, const struct packet *outer,
				       struct packet *inner)
{
	__u32 off;
	__u8 proto;

	if (!outer || !inner || outer->flags & PACKET_FRAGMENT)
		return false;
	off = outer->l4;
	proto = outer->proto;
	if (proto == IPPROTO_UDP) {
		off += sizeof(struct udphdr);
		proto = skip_gue(ctx, &off);
	}
	return (proto == IPPROTO_IPIP || proto == IPPROTO_IPV6) &&
	       parse_ip(ctx, inner, off, proto == IPPROTO_IPIP);
}

#endif
