/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From the kernel's routes and neighbours to a next hop. */
#ifndef PCHLB_BPF_CORE_ROUTE_LOOKUP_H
#define PCHLB_BPF_CORE_ROUTE_LOOKUP_H

#include "lib/fib.h"
#include "route.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_MAX_PERMANENT);
	__type(key, struct pchlb_neighbour);
	__type(value, __u32); /* unused */
} pchlb_permanent SEC(".maps") __weak;

/* Applies what routers have said of the way to @to. */
PCHLB_GLOBAL __u32 lower_to_path_mtu(const union pchlb_addr *to, __u32 mtu, __u32 overhead)
{
	/* A copy, since Linux 6.1 takes no map key from behind a global function's argument. */
	union pchlb_addr key = to ? *to : (union pchlb_addr){};
	const struct path_mtu *learned = bpf_map_lookup_elem(&pchlb_mtus, &key);

	if (!learned || learned->expires <= bpf_jiffies64())
		return mtu;
	/* A forged message must not take away the room that IPv6 needs inside the tunnel. */
	return min(mtu, max(learned->mtu, IPV6_MIN_MTU + overhead));
}

static __always_inline void set_link(struct pchlb_next_hop *hop, const struct bpf_fib_lookup *fib)
{
	__u32 ifindex = fib->ifindex;
	const struct pchlb_link *link = bpf_map_lookup_elem(&pchlb_links, &ifindex);

	memcpy(hop->macs, fib->dmac, ETH_ALEN);
	memcpy((__u8 *)hop->macs + ETH_ALEN, fib->smac, ETH_ALEN);
	hop->ifindex = link ? link->ifindex : ifindex;
	hop->vlan = link ? link->vlan : 0;
	hop->flags = link ? link->flags : 0;
}

/* A neighbour that the kernel has lost is no longer permanent. */
PCHLB_GLOBAL bool is_permanent(const struct pchlb_next_hop *hop, bool is_lost)
{
	struct pchlb_neighbour key = {};

	if (!hop)
		return false;
	key.addr = hop->neighbour;
	key.ifindex = hop->route_ifindex;
	if (!bpf_map_lookup_elem(&pchlb_permanent, &key))
		return false;
	return !is_lost || bpf_map_delete_elem(&pchlb_permanent, &key);
}

/*
 * Only the kernel can send by a route that encapsulates. The packet goes to loopback, and the
 * kernel forwards it from there. IPv6 does that only on a host that is a router. And loopback is in
 * no VRF.
 */
static __always_inline enum pchlb_reason leave_to_kernel(hook_ctx *ctx, struct bpf_fib_lookup *fib,
							 const union pchlb_addr *to,
							 const union pchlb_addr *from,
							 struct pchlb_next_hop *hop)
{
	bool v4 = pchlb_addr_is_v4(to);

	if (!HOOKED(fib_forwards)(ctx, v4 ? LOOPBACK_IFINDEX : hop->route_ifindex, v4) ||
	    fib_ask(ctx, fib, LOOPBACK_IFINDEX, to, from) != BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return PCHLB_UNSUPPORTED_ROUTE;
	hop->ifindex = hop->route_ifindex = LOOPBACK_IFINDEX;
	hop->mtu = IP_MAX_LEN;
	return PCHLB_OK;
}

/*
 * Fills in @hop. On entry that is zeroed, but for @route_ifindex, which is where the packet
 * arrived, and for the source address to use if the kernel names none. PCHLB_UNRESOLVED means that
 * there is a route but no neighbour yet: only the key is filled in, and the kernel must send this
 * packet to get one. With @on_link, the destination must be a neighbour.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(look_up_route)(hook_ctx *ctx, const union pchlb_addr *to,
						     const union pchlb_addr *from,
						     struct pchlb_next_hop *hop, bool on_link)
{
	struct bpf_fib_lookup fib = { .tot_len = IP_MAX_LEN };
	long result;

	if (!to || !hop)
		return PCHLB_INTERNAL;
	/* The helper tells the MTU only when it refuses a packet. */
	fib.ifindex = hop->route_ifindex;
	hop->mtu = IP_MAX_LEN;
	result = HOOKED(fib_lookup)(ctx, &fib, to, from);
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		hop->mtu = fib.mtu_result;
		result = fib_ask(ctx, &fib, hop->route_ifindex, to, from);
	}
	if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return PCHLB_FORWARDING_OFF;
	if (result == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return on_link ? PCHLB_NOT_ON_LINK : leave_to_kernel(ctx, &fib, to, from, hop);
	if (!fib_has_route(result))
		return PCHLB_NO_ROUTE;
	if (on_link && !fib_is_on_link(&fib, to))
		return PCHLB_NOT_ON_LINK;
	if (fib_source(&fib, pchlb_addr_is_v4(to), &hop->source) && !state.kernel_picks_source)
		state.kernel_picks_source = true;
	fib_neighbour(&fib, &hop->neighbour);
	hop->route_ifindex = fib.ifindex;
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH) {
		is_permanent(hop, true);
		return PCHLB_UNRESOLVED;
	}
	set_link(hop, &fib);
	return PCHLB_OK;
}

/*
 * Whether the host's own packets would go another way than @hop. Then a rule looks at interfaces.
 */
PCHLB_GLOBAL bool HOOKED(loopback_differs)(hook_ctx *ctx, const union pchlb_addr *to,
					   const union pchlb_addr *from,
					   const struct pchlb_next_hop *hop)
{
	struct bpf_fib_lookup fib = {};
	long result = fib_ask(ctx, &fib, LOOPBACK_IFINDEX, to, from);
	union pchlb_addr neighbour;

	if (!hop || result == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return false;
	if (!fib_has_route(result))
		return result != BPF_FIB_LKUP_RET_UNSUPP_LWT || hop->ifindex != LOOPBACK_IFINDEX;
	fib_neighbour(&fib, &neighbour);
	return fib.ifindex != hop->route_ifindex || !pchlb_addr_equal(&neighbour, &hop->neighbour);
}

/* All packets to a backend share one cached route, unless it may hold for only one interface. */
static __always_inline void bind_to_arrival(hook_ctx *ctx, const union pchlb_addr *to,
					    const union pchlb_addr *from,
					    struct pchlb_next_hop *hop)
{
	if (state.route_sharing == PCHLB_SHARE_ALL) {
		if (!HOOKED(loopback_differs)(ctx, to, from, hop))
			return;
		state.route_sharing = PCHLB_SHARE_BY_PORT;
	}
	hop->flags |= PCHLB_NEXT_HOP_BY_ARRIVAL;
	/* No packet has the tag 1. */
	hop->arrival = state.route_sharing == PCHLB_SHARE_NONE ? 1 : arrival_tag(ctx);
}

#endif
