/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the packet inside a tunnel. */
#ifndef PCHLB_BPF_LIB_PARSE_TUNNEL_H
#define PCHLB_BPF_LIB_PARSE_TUNNEL_H

#include "parse.h"

/* Any UDP is taken for GUE, so check its port. @inner may be @outer. */
PCHLB_GLOBAL bool HOOKED(parse_tunnel)(hook_ctx *ctx, const struct packet *outer,
				       struct packet *inner)
{
	struct gue_hdr gue;
	__u32 off;
	__u8 proto;

	if (!outer || !inner || outer->flags & PACKET_FRAGMENT)
		return false;
	off = outer->l4;
	proto = outer->proto;
	if (proto == IPPROTO_UDP) {
		off += sizeof(struct udphdr);
		if (!hook_read(ctx, off, &gue, sizeof(gue)) || gue.words > GUE_WORDS_MASK ||
		    gue.flags)
			return false;
		off += sizeof(gue) + gue.words * 4;
		proto = gue.proto;
	}
	return (proto == IPPROTO_IPIP || proto == IPPROTO_IPV6) &&
	       parse_ip(ctx, inner, off, proto == IPPROTO_IPIP);
}

#endif
