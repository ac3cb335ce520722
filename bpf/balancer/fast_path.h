/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * XDP's quick pass, for the usual packet: untagged, plain and sound, to a service that has a lane
 * and a backend whose next hop is known. It leaves any other as it was, for balance() to judge.
 *
 * This is written for the compiler. BPF has few registers and clang keeps blocks in source order,
 * so every doubt is an early exit. And it calls no function of ours, since a return is dear on CPUs
 * that mitigate speculation.
 */
#ifndef PCHLB_BPF_FAST_PATH_H
#define PCHLB_BPF_FAST_PATH_H

#include "balancer/forward/forward.h"
#include "balancer/lookup/backend.h"
#include "balancer/lookup/service.h"

/* No verdict of XDP's. */
#define NOT_QUICK (-1)

/* Fills in what finding a service takes. */
static __always_inline bool quick_parse(hook_ctx *ctx, struct packet *pkt, const bool v4)
{
	const void *header = hook_header(ctx, ETH_HLEN, ip_header_len(v4) + sizeof(struct tcphdr));

	if (unlikely(!header))
		return false;
	if (v4) {
		const struct iphdr *ip = header;

		if (unlikely(*(const __u8 *)ip != IPV4_PLAIN_START) ||
		    unlikely(ip->frag_off & bpf_htons(IP_MF | IP_OFFSET)))
			return false;
		read_ipv4(pkt, ip);
	} else {
		read_ipv6(pkt, header);
		if (unlikely(pchlb_addr_is_v4(&pkt->dst)))
			return false;
	}
	pkt->l3 = ETH_HLEN;
	pkt->l4 = ETH_HLEN + ip_header_len(v4);
	pkt->ports = *(const union pchlb_ports *)(header + ip_header_len(v4));
	return likely(pchlb_is_transport(pkt->proto));
}

/* The backend, if XDP can send it @pkt at once. No hook reaches one that never had a route. */
static __always_inline const struct pchlb_backend *
quick_backend(hook_ctx *ctx, const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_backend *backend = backend_at(pkt->choice.backend);

	if (unlikely(!backend) || unlikely(route_has_expired(&backend->route)) ||
	    unlikely(backend->route.vlan) || unlikely(!hook_reaches(ctx, backend)) ||
	    unlikely(pkt->len + service->overhead > backend->route.mtu))
		return NULL;
	if (!service->overhead && unlikely(already_forwarded(ctx, &backend->route)))
		return NULL;
	return backend;
}

static __always_inline const struct pchlb_backend *
quick_by_hash(hook_ctx *ctx, struct packet *pkt, const struct pchlb_service *service, __u64 key)
{
	choose_by_hash(pkt, service, key);
	return likely(pkt->choice.probes <= PCHLB_PROBES) ? quick_backend(ctx, pkt, service) : NULL;
}

static __always_inline const struct pchlb_backend *
quick_tracked(hook_ctx *ctx, struct packet *pkt, const struct pchlb_service *service, __u64 key)
{
	struct tracking flow = tracking_of(pkt, service);
	enum recall recall = recall_flow(pkt, service, &flow);
	const struct pchlb_backend *backend;

	if (recall == FLOW_KNOWN)
		return quick_backend(ctx, pkt, service);
	backend = recall == FLOW_UNKNOWN ? quick_by_hash(ctx, pkt, service, key) : NULL;
	if (backend)
		remember_flow(pkt, service, &flow, FLOW_UNKNOWN);
	return backend;
}

static __always_inline int balance_quickly(hook_ctx *ctx, const bool v4)
{
	const struct pchlb_service *service;
	const struct pchlb_backend *backend;
	enum pchlb_reason reason;
	struct packet pkt = {};
	__u64 key;

	if (unlikely(!quick_parse(ctx, &pkt, v4)))
		return NOT_QUICK;
	service = find_service(&pkt.dst, pkt.proto, bpf_ntohs(pkt.ports.dest));
	if (unlikely(!service))
		return state.nat_size ? NOT_QUICK : HOOK_PASS;
	if (unlikely(!service->lane) || unlikely(state.trace_until))
		return NOT_QUICK;
	if (unlikely(parse_transport(ctx, &pkt)) || unlikely(check_network(ctx, &pkt)))
		return NOT_QUICK;

	key = flow_key(&pkt, service);
	if (service->flows == PCHLB_FLOWS_TRACK)
		backend = quick_tracked(ctx, &pkt, service, key);
	else if (unlikely(needs_hops(&pkt, service)))
		return NOT_QUICK;
	else
		backend = quick_by_hash(ctx, &pkt, service, key);
	if (unlikely(!backend))
		return NOT_QUICK;
	count_traffic(pkt.choice.backend, 1, pkt.len);
	reason = rewrite(ctx, &pkt, service, backend, 0);
	if (likely(!reason))
		return hook_send(ctx, backend->route.ifindex, 0);
	count(reason);
	return HOOK_DROP;
}

#endif
