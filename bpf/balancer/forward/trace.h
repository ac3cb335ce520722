/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reporting packets to "pchlb trace". */
#ifndef PCHLB_BPF_FORWARD_TRACE_H
#define PCHLB_BPF_FORWARD_TRACE_H

#include "balancer/lookup/nat.h"

static __always_inline bool is_in_prefix(const union pchlb_addr *addr, const union pchlb_addr *net,
					 const union pchlb_addr *mask)
{
	return !(((addr->halves[0] ^ net->halves[0]) & mask->halves[0]) |
		 ((addr->halves[1] ^ net->halves[1]) & mask->halves[1]));
}

/* The packet's flow as its client sends it. @nat is its translation, or NULL. */
static __always_inline struct pchlb_tuple client_tuple(const struct packet *pkt,
						       const struct pchlb_nat *nat)
{
	if (nat)
		return nat->tuples[PCHLB_FROM_CLIENT];
	return (struct pchlb_tuple){ pkt->src, pkt->dst, pkt->ports, pkt->proto };
}

static __always_inline bool trace_wants(const struct packet *pkt,
					const struct pchlb_service *service,
					const struct pchlb_tuple *flow, enum pchlb_reason reason)
{
	const struct pchlb_trace_filter *filter = &state.trace;

	if (!(filter->reasons >> reason % PCHLB_REASON_ROOM & 1) ||
	    !is_in_prefix(&flow->src, &filter->client, &filter->client_mask) ||
	    (filter->client_port && filter->client_port != flow->ports.source))
		return false;
	if (!filter->proto)
		return true;
	/* A reply does not look its service up, so its address and port have to do. */
	if (pkt->flags & PACKET_REPLY) {
		union pchlb_addr first = pchlb_addr_network(&flow->dst, filter->host_bits);

		return flow->proto == filter->proto && pchlb_addr_equal(&first, &filter->vip) &&
		       bpf_ntohs(flow->ports.dest) >= filter->port_min &&
		       bpf_ntohs(flow->ports.dest) <= filter->port_max;
	}
	return pchlb_addr_equal(&service->vip, &filter->vip) && service->proto == filter->proto &&
	       service->host_bits == filter->host_bits && service->port_min == filter->port_min &&
	       service->port_max == filter->port_max;
}

static __always_inline bool is_traced(const struct packet *pkt, const struct pchlb_service *service,
				      const struct pchlb_nat *nat)
{
	struct pchlb_tuple flow;

	if (likely(!state.trace_until))
		return false;
	flow = client_tuple(pkt, nat);
	return trace_wants(pkt, service, &flow, PCHLB_OK);
}

/* Returns false if the trace does not want the packet. */
PCHLB_GLOBAL bool describe_flow(const struct packet *pkt, enum pchlb_reason reason,
				struct pchlb_tuple *flow)
{
	const struct pchlb_service *service = pkt ? service_at(pkt->service) : NULL;
	const struct pchlb_nat *nat = pkt && pkt->flags & PACKET_NAT ? nat_at(pkt->nat) : NULL;

	if (!service || !flow)
		return false;
	*flow = client_tuple(pkt, nat);
	barrier(); /* or clang keeps another copy on the stack */
	return trace_wants(pkt, service, flow, reason);
}

PCHLB_GLOBAL int HOOKED(trace_packet)(hook_ctx *ctx, const struct packet *pkt,
				      enum pchlb_reason reason)
{
	const struct pchlb_backend *backend = pkt ? backend_at(pkt->choice.backend) : NULL;
	const union pchlb_addr *address = pkt ? address_at(pkt->choice.backend) : NULL;
	struct pchlb_tuple flow = {};
	struct pchlb_trace_event *event;
	__u64 now = bpf_ktime_get_ns(), len;

	/* The command renews its lease as long as it lives. */
	if (now > state.trace_until) {
		state.trace_until = 0;
		return 0;
	}
	if (!backend || !address || !describe_flow(pkt, reason, &flow))
		return 0;
	event = bpf_ringbuf_reserve(&pchlb_trace, sizeof(*event), 0);
	if (!event)
		return count(PCHLB_TRACE_LOST);
	event->time = now;
	event->client = flow.src;
	event->vip = flow.dst;
	event->backend = *address;
	event->backend_port = backend->port;
	event->ports = flow.ports;
	event->proto = pkt->proto;
	event->reason = reason | (pkt->flags & PACKET_REPLY ? PCHLB_TRACE_REPLY : 0);
	event->ifindex = hook_ifindex(ctx);
	event->slot = pkt->choice.slot;
	event->probes = pkt->choice.probes;
	event->frame_len = hook_len(ctx);
	len = bounded(min(event->frame_len, PCHLB_TRACE_BYTES), PCHLB_TRACE_BYTES);
	event->captured = hook_read(ctx, 0, event->frame, len) ? len : 0;
	bpf_ringbuf_submit(event, 0);
	return 0;
}

/* When off, this is a load and a branch. */
static __always_inline void trace(hook_ctx *ctx, const struct packet *pkt, enum pchlb_reason reason)
{
	if (unlikely(state.trace_until))
		HOOKED(trace_packet)(ctx, pkt, reason);
}

#endif
