/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the destination connection id of a QUIC packet (RFC 8999, 5; RFC 9000, 17). */
#ifndef PCHLB_BPF_LIB_PARSE_QUIC_H
#define PCHLB_BPF_LIB_PARSE_QUIC_H

#include "parse.h"

#define QUIC_LONG_FORM 0x80
#define QUIC_TYPE_SHIFT 4
#define QUIC_VERSION_1 1
#define QUIC_VERSION_2 0x6b3343cf /* RFC 9369 */
/* No shorter packet is valid (RFC 9000, 10.3). So many bytes also hold the longest id. */
#define QUIC_MIN_SHORT_PACKET 21

struct quic_long_hdr {
	__u8 flags;
	__be32 version;
	__u8 id_len;
} __attribute__((packed));

enum quic_form {
	QUIC_MALFORMED,
	QUIC_SHORT,
	QUIC_HANDSHAKE, /* a long header whose id the server has chosen */
	QUIC_OPENING, /* any other long header, so the client may have made its id up */
};

struct connection_id {
	union {
		union pchlb_id_start start;
		__u64 words[4]; /* more than any id needs, since bounded() takes a power of two */
	};
	__u8 len; /* a short header does not tell it, and then this is the most that it can be */
	__u8 form;
	__u8 event; /* what the balancer is to count if it sends the packet, or 0 */
};

/* The bytes after the UDP header. */
static __always_inline int quic_room(const struct packet *pkt)
{
	return transport_room(pkt) - (int)sizeof(struct udphdr);
}

/* The first byte's other bits mean something only in a version that is known. */
static __always_inline enum quic_form long_form(const struct quic_long_hdr *header)
{
	__u32 version = bpf_ntohl(header->version), type = header->flags >> QUIC_TYPE_SHIFT & 3;

	/* Version 0 is a server's list of versions, which no client sends. */
	if (!version || header->id_len > PCHLB_QUIC_MAX_ID)
		return QUIC_MALFORMED;
	if ((version == QUIC_VERSION_1 && type == 2) || (version == QUIC_VERSION_2 && type == 3))
		return QUIC_HANDSHAKE;
	return QUIC_OPENING;
}

/* Whether the source connection id, with its length, fits between offsets @off and @end. */
static __always_inline bool holds_source_id(hook_ctx *ctx, __u32 off, __u32 end)
{
	__u8 len;

	return off < end && hook_read(ctx, off, &len, sizeof(len)) &&
	       off + sizeof(len) + len <= end;
}

/* The "fixed" bit is not tested, because a client may clear it (RFC 9287). */
PCHLB_GLOBAL int HOOKED(parse_quic)(hook_ctx *ctx, const struct packet *pkt,
				    struct connection_id *id)
{
	struct quic_long_hdr header;
	__u32 off, end;
	__u8 form;

	if (!pkt || !id)
		return 0;
	*id = (struct connection_id){ .form = QUIC_MALFORMED };
	off = pkt->l4 + sizeof(struct udphdr);
	end = pkt->l3 + pkt->len;
	if (off + sizeof(header) > end || !hook_read(ctx, off, &header, sizeof(header)))
		return 0;
	if (header.flags & QUIC_LONG_FORM) {
		off += sizeof(header);
		id->len = header.id_len;
		form = holds_source_id(ctx, off + header.id_len, end) ? long_form(&header) :
									QUIC_MALFORMED;
	} else {
		off += sizeof(header.flags);
		id->len = min(end - off, PCHLB_QUIC_MAX_ID);
		form = QUIC_SHORT;
	}
	if (form != QUIC_MALFORMED &&
	    (!id->len || hook_read(ctx, off, id->words, bounded(id->len, sizeof(id->words)))))
		id->form = form;
	return 0;
}

#endif
