// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * BPF_PROG_TEST_RUN does not restore a packet between repeats, and one packet repeated would hide
 * every cache miss. This writes another flow's packet each time, and tail-calls the subject.
 *
 * Every other burst goes to a program that does nothing, and both kinds are timed here. So the
 * driver's own cost is taken under the same conditions, on a machine whose speed drifts. A rival
 * to the subject may take a third turn, for the same reason.
 */
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "base.h"

#define FRAME_WORDS 10 /* of 64 bits; the longest frame has 74 bytes */
#define BURST 4096
#define BURSTS_KEPT 32
#define VLAN_TAG 4
#define CONNECTION_PACKETS 10
#define TCP_SEQ_END 41
#define TCP_FLAGS_AT 47
#define SERVER_ID_END 46 /* the last of its three bytes */

enum {
	SUBJECT,
	NOTHING,
	RIVAL,
	PROGRAMS
};

/* Which flow each packet is of. */
enum {
	IN_TURN,
	SKEWED, /* a flow's share of the packets is about inverse to its rank */
	CONNECTIONS, /* each from SYN to FIN, with flow_mask + 1 open at a time */
};

struct load {
	__u64 frame[FRAME_WORDS];
	__u32 len;
	__u32 flow_mask;
	__u32 services;
	__u16 v6;
	__u16 tagged;
	__u32 sent; /* to the subject and its rival */
	__u32 calls; /* in this run */
	__u32 untimed; /* the calls that warm the caches */
	__u32 server_ids; /* how many there are, if the frame is QUIC */
	__u16 turns; /* how many of the programs take turns */
	__u16 turn;
	__u32 pattern;
	__u64 burst_began;
	__u64 nanoseconds[PROGRAMS];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct load);
} loads SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, PROGRAMS);
	__type(key, __u32);
	__type(value, __u32);
} programs SEC(".maps");

/* The nanoseconds of each program's latest bursts. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, PROGRAMS);
	__type(key, __u32);
	__type(value, __u64[BURSTS_KEPT]);
} bursts SEC(".maps");

/* The source address's low bits name the flow, and the destination's its service. */
static __always_inline void vary_ipv4(__u8 *frame, const __u8 *template, __u32 flow, __u32 service)
{
	__u64 sum = (__u16) ~*(const __u16 *)(template + 24);

	*(__u32 *)(frame + 26) = *(const __u32 *)(template + 26) | bpf_htonl(flow);
	*(__u32 *)(frame + 30) = *(const __u32 *)(template + 30) | bpf_htonl(service);
	sum += (__u64)bpf_htonl(flow) + bpf_htonl(service);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	*(__u16 *)(frame + 24) = ~(sum + (sum >> 16));
}

/* Which program gets this packet. */
static __always_inline __u32 take_turns(struct load *load)
{
	__u32 call = load->calls++;

	if (call % BURST == 0) {
		__u64 now = bpf_ktime_get_ns(), ended = load->turn;
		__u64 *kept = bpf_map_lookup_elem(&bursts, &(__u32){ ended });

		if (kept && load->turns == PROGRAMS)
			kept[call / BURST / PROGRAMS % BURSTS_KEPT] = now - load->burst_began;
		if (call > load->untimed && ended < PROGRAMS)
			load->nanoseconds[ended] += now - load->burst_began;
		load->burst_began = now;
		load->turn = call / BURST % load->turns;
	}
	return call < load->untimed && load->turn == NOTHING ? SUBJECT : load->turn;
}

/* An odd multiplier visits each flow once a cycle, in an order no prefetcher follows. */
static __always_inline __u32 next_flow(const struct load *load)
{
	__u32 n = load->sent, lag = load->flow_mask / CONNECTION_PACKETS;

	if (load->pattern == CONNECTIONS)
		return (n / CONNECTION_PACKETS - n % CONNECTION_PACKETS * lag) * 2654435761U %
		       (1 << 30);
	if (load->pattern == SKEWED)
		n = (pch_mix(n) & load->flow_mask) >> (pch_mix(n) >> 32) % 20;
	return n * 2654435761U & load->flow_mask;
}

static __always_inline void vary_tcp(__u8 *frame, __u32 packet)
{
	frame[TCP_SEQ_END] = packet != 0;
	frame[TCP_FLAGS_AT] = !packet ? 0x02 : packet == CONNECTION_PACKETS - 1 ? 0x11 : 0x10;
}

SEC("xdp")
int drive(struct xdp_md *ctx)
{
	__u32 zero = 0, flow, service, turn;
	struct load *load = bpf_map_lookup_elem(&loads, &zero);
	long len = (long)ctx->data_end - (long)ctx->data;
	__u8 *frame;

	barrier_var(len);
	if (!load || bpf_xdp_adjust_head(ctx, (int)(len - load->len)))
		return XDP_ABORTED;
	turn = take_turns(load);
	load->sent += turn != NOTHING;
	flow = next_flow(load);
	service = (flow ^ flow >> 8) & (load->services - 1);
	frame = (__u8 *)(long)ctx->data;
	if (frame + 64 > (__u8 *)(long)ctx->data_end)
		return XDP_ABORTED;
	__builtin_memcpy(frame, load->frame, 64);
	if (load->v6) {
		*(__u32 *)(frame + 34) = bpf_htonl(flow);
		*(__u16 *)(frame + 52) = bpf_htons(service);
	} else if (load->tagged) {
		vary_ipv4(frame + VLAN_TAG, (const __u8 *)load->frame + VLAN_TAG, flow, service);
	} else {
		vary_ipv4(frame, (const __u8 *)load->frame, flow, service);
	}
	if (load->pattern == CONNECTIONS)
		vary_tcp(frame, load->sent % CONNECTION_PACKETS);
	if (load->server_ids)
		frame[SERVER_ID_END] = 1 + ((__u64)(__u32)pch_mix(flow) * load->server_ids >> 32);
	if (turn == SUBJECT)
		bpf_tail_call_static(ctx, &programs, SUBJECT);
	else if (turn == RIVAL)
		bpf_tail_call_static(ctx, &programs, RIVAL);
	else
		bpf_tail_call_static(ctx, &programs, NOTHING);
	return XDP_ABORTED;
}

SEC("xdp")
int nothing(struct xdp_md *ctx)
{
	return XDP_TX;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
