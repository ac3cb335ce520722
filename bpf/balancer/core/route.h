/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Next hops, from the kernel's routes and neighbours. Each backend caches its own for a second,
 * so the usual packet looks nothing up, and changes are followed with no process running.
 */
#ifndef PCHLB_BPF_CORE_ROUTE_H
#define PCHLB_BPF_CORE_ROUTE_H

#include "lib/stats.h"
#include "maps.h"

/* How often the kernel gets to check that a neighbour in use is still there. */
#define CONFIRM_SECONDS 2

enum route_use {
	ROUTE_TO_BACKEND,
	ROUTE_ON_LINK,
	ROUTE_TO_CLIENT,
};

static __always_inline long fib_ask(hook_ctx *ctx, struct bpf_fib_lookup *fib,
				    const union pchlb_addr *to, __u32 from_ifindex, __u16 len)
{
	memset(fib, 0, sizeof(*fib));
	fib->ifindex = from_ifindex;
	fib->tot_len = len;
	if (pchlb_addr_is_v4(to)) {
		fib->family = AF_INET;
		fib->ipv4_dst = to->words[3];
	} else {
		fib->family = AF_INET6;
		memcpy(fib->ipv6_dst, to->words, sizeof(fib->ipv6_dst));
	}
	return bpf_fib_lookup(ctx, fib, sizeof(*fib), 0);
}

/*
 * The helper refuses to work for an interface that does not forward. Asking as loopback gets the
 * routes of the host's own traffic, and lets the command enable forwarding there, where it has
 * no other effect, instead of turning the host into a router.
 */
PCHLB_GLOBAL long HOOKED(fib_lookup)(hook_ctx *ctx, struct bpf_fib_lookup *fib,
				     const union pchlb_addr *to, __u32 len)
{
	long result;

	if (!fib || !to)
		return -1;
	result = fib_ask(ctx, fib, to, LOOPBACK_IFINDEX, len);
	if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
		result = fib_ask(ctx, fib, to, hook_ifindex(ctx), len);
	return result;
}

static __always_inline bool fib_has_route(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

static __always_inline bool fib_is_on_link(const struct bpf_fib_lookup *fib,
					   const union pchlb_addr *to)
{
	if (pchlb_addr_is_v4(to))
		return fib->family == AF_INET && fib->ipv4_dst == to->words[3];
	return pchlb_addr_equal((const union pchlb_addr *)fib->ipv6_dst, to);
}

/* Whether the host would keep a packet to @addr, or at least not send it back upstream. */
PCHLB_GLOBAL bool HOOKED(host_keeps)(hook_ctx *ctx, const union pchlb_addr *addr)
{
	struct bpf_fib_lookup fib = {};
	long result = HOOKED(fib_lookup)(ctx, &fib, addr, 1);

	return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

static __always_inline bool route_has_expired(const struct pchlb_route *route)
{
	__u32 now = bpf_jiffies64();

	return route->expires - now > state.hz;
}

static __always_inline bool route_is_fresh(const struct pchlb_backend *backend)
{
	if (HOOK_IS_TC && unlikely(backend->flags & PCHLB_BACKEND_CONFIRM))
		return false;
	/* A route that was never looked up would seem fresh whenever the jiffies wrap. */
	return !route_has_expired(&backend->route) && backend->route.ifindex;
}

static __always_inline void route_store(struct pchlb_backend *backend,
					const struct bpf_fib_lookup *fib)
{
	__u32 ifindex = fib->ifindex;
	const struct pchlb_link *link = bpf_map_lookup_elem(&pchlb_links, &ifindex);
	__u8 *macs = (__u8 *)backend->route.macs;

	memcpy(macs, fib->dmac, ETH_ALEN);
	memcpy(macs + ETH_ALEN, fib->smac, ETH_ALEN);
	backend->route.ifindex = link ? link->ifindex : ifindex;
	backend->route.vlan = link ? link->vlan : 0;
	backend->flags = link ? link->flags : 0;
	backend->route.expires = bpf_jiffies64() + state.hz;
}

/*
 * Renews a backend's route. Besides PCHLB_OK and the drops, returns
 * - PCHLB_UNRESOLVED: there is no neighbour, and the kernel must send this packet to get one;
 * - PCHLB_ASSISTED: the route is good, but the kernel should send this packet and so notice
 *   that the neighbour is in use. Otherwise it would never learn of a new MAC address.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(route_refresh)(hook_ctx *ctx, struct pchlb_backend *backend,
						     enum route_use use, __u32 overhead)
{
	__u8 second = bpf_jiffies64() / state.hz;
	struct bpf_fib_lookup fib = {};
	const struct path_mtu *learned;
	union pchlb_addr addr;
	__u16 mtu = IP_MAX_LEN;
	bool confirm;
	long result;

	if (!backend)
		return PCHLB_INTERNAL;
	/* The helper gives the MTU away only by refusing a packet. */
	result = HOOKED(fib_lookup)(ctx, &fib, &backend->addr, IP_MAX_LEN);
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		mtu = fib.mtu_result;
		result = HOOKED(fib_lookup)(ctx, &fib, &backend->addr, 1);
	}
	if (result == BPF_FIB_LKUP_RET_FWD_DISABLED) {
		if (!backend->route.ifindex)
			return PCHLB_FORWARDING_OFF;
		count(PCHLB_STALE_ROUTE);
		backend->route.expires = bpf_jiffies64() + state.hz;
		backend->flags &= ~PCHLB_BACKEND_CONFIRM;
		return PCHLB_OK;
	}
	if (!fib_has_route(result))
		return PCHLB_NO_ROUTE;
	if (use == ROUTE_ON_LINK && !fib_is_on_link(&fib, &backend->addr))
		return PCHLB_NOT_ON_LINK;
	addr = backend->addr; /* Linux 6.1 takes no key from behind a global function's argument */
	learned = bpf_map_lookup_elem(&pchlb_mtus, &addr);
	/* A forged message must not take away the room that IPv6 needs inside the tunnel. */
	if (learned && learned->expires > bpf_jiffies64())
		mtu = min(mtu, max(learned->mtu, IPV6_MIN_MTU + overhead));
	backend->route.mtu = mtu;
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return PCHLB_UNRESOLVED;

	if (!backend->route.ifindex)
		backend->confirmed = second;
	confirm = backend->flags & PCHLB_BACKEND_CONFIRM && HOOK_IS_TC;
	confirm |= (__u8)(second - backend->confirmed) >= CONFIRM_SECONDS;
	route_store(backend, &fib);
	/* The way to a client is in use in the other direction too, which keeps it fresh. */
	if (!confirm || use == ROUTE_TO_CLIENT)
		return PCHLB_OK;
	backend->confirmed = second;
	if (!HOOK_IS_TC)
		backend->flags |= PCHLB_BACKEND_CONFIRM;
	return PCHLB_ASSISTED;
}

#endif
