/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Whether a packet belongs to a connection of this host.
 *
 * A TCP socket with the packet's ports does not prove that. It may be left from an earlier
 * connection, or come from a repeated or stray SYN, while another backend has the real one. Each
 * backend draws its own sequence numbers, so what the segment acknowledges tells them apart.
 */
#ifndef PCHLB_BPF_AGENT_OWNERSHIP_H
#define PCHLB_BPF_AGENT_OWNERSHIP_H

#include "lib/parse.h"
#include "lib/socket.h"

/*
 * How far an acknowledgement may be from the numbers of an open socket. The kernel advances those
 * only after it has sent a packet, and this is the largest. More would be too lax for backends that
 * share a kernel, whose numbers for the same ports differ only by a clock.
 */
#define SEQUENCE_SLACK (1U << 19)
#define BOUNDARIES 65536

/*
 * The last SYN or FIN that this host sent on a flow. The kernel does not show the numbers of a
 * socket that is half-open or in TIME_WAIT, but they are still those of that segment. A new entry
 * simply replaces an old one.
 */
struct boundary {
	__u64 flow;
	__u32 snd_nxt, rcv_nxt;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, BOUNDARIES);
	__type(key, __u32);
	__type(value, struct boundary);
} pchlb_bounds SEC(".maps");

static __always_inline __u64 flow_name(const union pchlb_addr *client, const union pchlb_addr *vip,
				       __be16 client_port, __be16 port)
{
	return pchlb_absorb(pchlb_absorb(pch_mix((__u32)client_port << 16 | port), client), vip);
}

static __always_inline struct boundary *boundary_at(__u64 flow)
{
	__u32 index = (flow >> 32) % BOUNDARIES;

	return bpf_map_lookup_elem(&pchlb_bounds, &index);
}

/* At egress, for a SYN or FIN from a VIP. */
static __always_inline void note_boundary(hook_ctx *ctx, const struct packet *pkt)
{
	__u64 flow = flow_name(&pkt->dst, &pkt->src, pkt->ports.dest, pkt->ports.source);
	struct boundary *boundary = boundary_at(flow);
	__be32 ack;

	if (boundary &&
	    hook_read(ctx, pkt->l4 + offsetof(struct tcphdr, ack_seq), &ack, sizeof(ack)))
		*boundary = (struct boundary){ flow, segment_end(pkt), bpf_ntohl(ack) };
}

/*
 * At ingress, for a SYN, which always stays here. Until the answer has left, as when that waits for
 * a neighbour's address, no segment can acknowledge it.
 */
PCHLB_GLOBAL int note_syn(const struct packet *pkt)
{
	__u64 flow = pkt ? flow_name(&pkt->src, &pkt->dst, pkt->ports.source, pkt->ports.dest) : 0;
	struct boundary *boundary = boundary_at(flow);

	if (pkt && boundary && boundary->flow != flow)
		*boundary = (struct boundary){ flow, .rcv_nxt = bpf_ntohl(pkt->seq) + 1 };
	return HOOK_PASS;
}

static __always_inline bool is_near(__u32 number, __u32 first, __u32 last, __u32 slack)
{
	return number - first + slack <= last - first + 2 * slack;
}

/* Whether the segment goes with a socket that has these numbers. */
static __always_inline bool fits(hook_ctx *ctx, const struct packet *pkt, __u32 snd_una,
				 __u32 snd_nxt, __u32 rcv_nxt, __u32 slack)
{
	struct tcphdr tcp;

	/* An error quotes a segment that was sent from here. */
	if (pkt->flags & PACKET_ICMP_ERROR)
		return !hook_read(ctx, pkt->quoted_l4 + offsetof(struct tcphdr, seq), &tcp.seq,
				  sizeof(tcp.seq)) ||
		       is_near(bpf_ntohl(tcp.seq), snd_una, snd_nxt, SEQUENCE_SLACK);
	if (!hook_read(ctx, pkt->l4, &tcp, sizeof(tcp)))
		return true;
	if (pkt->tcp_flags & TCP_ACK && is_near(bpf_ntohl(tcp.ack_seq), snd_una, snd_nxt, slack))
		return true;
	/* A reset need not acknowledge anything, and counts only if it is next in sequence. */
	return pkt->tcp_flags & TCP_RST && is_near(bpf_ntohl(tcp.seq), rcv_nxt, rcv_nxt, 1);
}

/* For a socket that is half-open or in TIME_WAIT. The answer is @otherwise if its entry is gone. */
static __always_inline bool fits_boundary(hook_ctx *ctx, const struct packet *pkt, bool otherwise)
{
	__u64 flow = flow_name(&pkt->src, &pkt->dst, pkt->ports.source, pkt->ports.dest);
	const struct boundary *boundary = boundary_at(flow);

	if (!boundary || boundary->flow != flow)
		return otherwise;
	return fits(ctx, pkt, boundary->snd_nxt, boundary->snd_nxt, boundary->rcv_nxt, 0);
}

/* An ACK that completes a handshake for which a listener under a flood kept no state. */
static __always_inline bool is_good_cookie(hook_ctx *ctx, struct bpf_sock *listener,
					   const struct packet *pkt)
{
	struct ipv6hdr ip; /* at least as much follows an IPv4 header's start */
	struct tcphdr tcp;

	return pkt->tcp_flags & TCP_ACK && hook_read(ctx, pkt->l3, &ip, sizeof(ip)) &&
	       hook_read(ctx, pkt->l4, &tcp, sizeof(tcp)) &&
	       !bpf_tcp_check_syncookie(listener, &ip, sizeof(ip), &tcp, sizeof(tcp));
}

/*
 * Each protocol has a function of its own. The two lookups return different types of socket, and
 * the verifier refuses an instruction that reads through one type on one path and the other on
 * another.
 */
PCHLB_GLOBAL bool has_tcp_connection(hook_ctx *ctx, const struct packet *pkt)
{
	const struct bpf_tcp_sock *tcp;
	struct bpf_sock *sock;
	__u32 phase;
	bool ours;

	if (!pkt)
		return false;
	sock = find_socket(ctx, &pkt->src, &pkt->dst, pkt->ports, PCHLB_TCP);
	if (!sock)
		return false;
	phase = sock->state;
	tcp = bpf_tcp_sock(sock);
	if (phase == BPF_TCP_LISTEN)
		ours = is_good_cookie(ctx, sock, pkt);
	else if (tcp)
		ours = fits(ctx, pkt, tcp->snd_una, tcp->snd_nxt, tcp->rcv_nxt, SEQUENCE_SLACK);
	else
		ours = fits_boundary(ctx, pkt, phase != BPF_TCP_TIME_WAIT);
	bpf_sk_release(sock);
	return ours;
}

PCHLB_GLOBAL bool has_udp_connection(hook_ctx *ctx, const struct packet *pkt)
{
	struct bpf_sock *sock;
	bool connected;

	if (!pkt)
		return false;
	sock = find_socket(ctx, &pkt->src, &pkt->dst, pkt->ports, PCHLB_UDP);
	if (!sock)
		return false;
	connected = sock->state == BPF_TCP_ESTABLISHED;
	bpf_sk_release(sock);
	return connected;
}

/* Whether this host has the flow's connection: half-open, open, closing, or connected UDP. */
static __always_inline bool belongs_here(hook_ctx *ctx, const struct packet *pkt)
{
	switch ((enum pchlb_proto)pkt->proto) {
	case PCHLB_TCP:
		return has_tcp_connection(ctx, pkt);
	case PCHLB_UDP:
		return has_udp_connection(ctx, pkt);
	}
	return false;
}

#endif
