/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reporting packets to "pchlb trace". */
#ifndef PCHLB_BPF_CORE_TRACE_H
#define PCHLB_BPF_CORE_TRACE_H

#include "lib/parse.h"
#include "lib/stats.h"
#include "maps.h"

static __always_inline bool is_in_prefix(const union pchlb_addr *addr, const union pchlb_addr *net,
					 const union pchlb_addr *mask)
{
	return !(((addr->halves[0] ^ net->halves[0]) & mask->halves[0]) |
		 ((addr->halves[1] ^ net->halves[1]) & mask->halves[1]));
}

PCHLB_GLOBAL bool trace_wants(const struct packet *pkt, enum pchlb_reason reason)
{
	const struct pchlb_trace_filter *filter = &state.trace;
	const struct pchlb_service *service;

	if (!pkt || (pkt->flags & PACKET_REPLY && !reason) ||
	    !(filter->reasons >> reason % PCHLB_REASON_ROOM & 1) ||
	    !is_in_prefix(&pkt->src, &filter->client, &filter->client_mask) ||
	    (filter->client_port && filter->client_port != pkt->ports.source))
		return false;
	if (!filter->proto)
		return true;
	service = service_at(pkt->service);
	return service && pchlb_addr_equal(&service->vip, &filter->vip) &&
	       service->proto == filter->proto && service->port_min == filter->port_min &&
	       service->port_max == filter->port_max;
}

PCHLB_GLOBAL int HOOKED(trace_packet)(hook_ctx *ctx, const struct packet *pkt,
				      enum pchlb_reason reason)
{
	const struct pchlb_backend *backend = pkt ? backend_at(pkt->choice.backend) : NULL;
	struct pchlb_trace_event *event;
	__u64 now = bpf_ktime_get_ns(), len;

	/* The command renews its lease as long as it lives. */
	if (now > state.trace_until) {
		state.trace_until = 0;
		return 0;
	}
	if (!backend || !trace_wants(pkt, reason))
		return 0;
	event = bpf_ringbuf_reserve(&pchlb_trace, sizeof(*event), 0);
	if (!event)
		return count(PCHLB_TRACE_LOST);
	event->time = now;
	event->client = pkt->src;
	event->vip = pkt->dst;
	event->backend = backend->addr;
	event->backend_port = backend->port;
	event->ports = pkt->ports;
	event->proto = pkt->proto;
	event->reason = reason;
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
