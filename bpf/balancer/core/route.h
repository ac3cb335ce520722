/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Routes, from the kernel's tables. Each destination caches the number of its next hop for about a
 * second. So the usual packet looks nothing up, and changes are followed with no process running.
 */
#ifndef PCHLB_BPF_CORE_ROUTE_H
#define PCHLB_BPF_CORE_ROUTE_H

#include "lib/fib.h"
#include "lib/stats.h"
#include "maps.h"

/* How often the kernel gets to check that a neighbour in use is still there. */
#define CONFIRM_SECONDS 2

/* A next hop may be in so many entries of the table. One unused for so long may be replaced. */
#define NEXT_HOP_BUCKET 8
#define NEXT_HOP_HOLD_SECONDS 10

enum route_use {
	ROUTE_TO_BACKEND,
	ROUTE_ON_LINK, /* to a backend that must be a neighbour */
	ROUTE_TO_CLIENT,
};

/* A second in the shortest ticks that Linux has. A constant bound is quicker to test. */
#define MAX_ROUTE_TICKS 16

/* The next hop that a route last led to, or NULL. */
static __always_inline struct pchlb_next_hop *last_next_hop(pchlb_route route)
{
	struct pchlb_next_hop *hop = next_hop_at(route);

	return likely(hop) && likely(hop->ifindex) ? hop : NULL;
}

/* The same, or NULL if the route must be looked up again. Next hop 0 has an MTU of 0. */
static __always_inline const struct pchlb_next_hop *cached_next_hop(pchlb_route route)
{
	const struct pchlb_next_hop *hop;

	if (unlikely((__u16)((route >> 16) - ticks()) > MAX_ROUTE_TICKS))
		return NULL;
	hop = next_hop_at(route);
	return HOOK_IS_TC && hop && unlikely(hop->flags & PCHLB_NEXT_HOP_CONFIRM) ? NULL : hop;
}

static __always_inline pchlb_route fresh_route(__u16 next_hop)
{
	return (ticks() + min(seconds_to_ticks(1), MAX_ROUTE_TICKS)) << 16 | next_hop;
}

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

/*
 * Fills in @hop, which is zeroed but for its source. PCHLB_UNRESOLVED means that there is a route
 * but no neighbour yet: only the key is filled in, and the kernel must send this packet to get one.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(look_up_route)(hook_ctx *ctx, const union pchlb_addr *to,
						     struct pchlb_next_hop *hop, enum route_use use,
						     __u32 overhead)
{
	struct bpf_fib_lookup fib = {};
	__u32 mtu = IP_MAX_LEN;
	long result;

	if (!to || !hop)
		return PCHLB_INTERNAL;
	/* The helper tells the MTU only when it refuses a packet. */
	result = HOOKED(fib_lookup)(ctx, &fib, to, IP_MAX_LEN);
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		mtu = fib.mtu_result;
		result = HOOKED(fib_lookup)(ctx, &fib, to, 1);
	}
	if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return PCHLB_FORWARDING_OFF;
	if (!fib_has_route(result))
		return PCHLB_NO_ROUTE;
	if (use == ROUTE_ON_LINK && !fib_is_on_link(&fib, to))
		return PCHLB_NOT_ON_LINK;
	fib_neighbour(&fib, &hop->neighbour);
	hop->route_ifindex = fib.ifindex;
	hop->mtu = lower_to_path_mtu(to, mtu, overhead);
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return PCHLB_UNRESOLVED;
	set_link(hop, &fib);
	return PCHLB_OK;
}

static __always_inline __u32 next_hop_home(const struct pchlb_next_hop *hop)
{
	__u64 hash = state.secret ^ ((__u64)hop->route_ifindex << 16 | hop->mtu);

	return pchlb_absorb(pchlb_absorb(hash, &hop->neighbour), &hop->source) % PCHLB_NEXT_HOPS;
}

PCHLB_GLOBAL bool next_hop_is(__u32 number, const struct pchlb_next_hop *key)
{
	const struct pchlb_next_hop *entry = next_hop_at(number);

	return entry && key && entry->route_ifindex == key->route_ifindex &&
	       entry->mtu == key->mtu && pchlb_addr_equal(&entry->neighbour, &key->neighbour) &&
	       pchlb_addr_equal(&entry->source, &key->source);
}

static __always_inline __u8 wrapping_seconds(void)
{
	return bpf_jiffies64() / state.hz;
}

/* Exchanging the time of last use gives the entry to one CPU. */
PCHLB_GLOBAL bool next_hop_claim(__u32 number, const struct pchlb_next_hop *hop)
{
	struct pchlb_next_hop *entry = next_hop_at(number);
	__u32 used = entry ? READ_ONCE(entry->used) : 0;

	if (!entry || !hop || !number ||
	    (used && used + seconds_to_ticks(NEXT_HOP_HOLD_SECONDS) > ticks()) ||
	    __sync_val_compare_and_swap(&entry->used, used, ticks()) != used)
		return false;
	entry->neighbour = hop->neighbour;
	entry->source = hop->source;
	entry->route_ifindex = hop->route_ifindex;
	entry->mtu = hop->mtu;
	entry->flags = 0;
	entry->confirmed = wrapping_seconds();
	return true;
}

/* The number of the entry with the key of @hop, which is made if need be; or 0 if there is no room.
 */
PCHLB_GLOBAL __u32 next_hop_number(const struct pchlb_next_hop *hop)
{
	__u32 home = hop ? next_hop_home(hop) : 0;

	for (__u32 i = 0; i < NEXT_HOP_BUCKET; i++)
		if (next_hop_is(home ^ i, hop))
			return home ^ i;
	for (__u32 i = 0; i < NEXT_HOP_BUCKET; i++)
		if (next_hop_claim(home ^ i, hop))
			return home ^ i;
	return 0;
}

static __always_inline bool macs_equal(const __u32 a[3], const __u32 b[3])
{
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]));
}

/*
 * Stores what look_up_route() found. Returns true if the kernel should send this packet, and so
 * notice that the neighbour is in use. Otherwise it would never learn of a new MAC address.
 */
PCHLB_GLOBAL bool HOOKED(cache_route)(pchlb_route *route, const struct pchlb_next_hop *hop,
				      enum route_use use)
{
	__u32 number = next_hop_number(hop);
	struct pchlb_next_hop *entry = next_hop_at(number);
	bool asked, due;

	if (!route || !hop || !entry || !number)
		return false;
	asked = entry->flags & PCHLB_NEXT_HOP_CONFIRM;
	/* The way to a client is in use in the other direction too, which keeps it fresh. */
	due = use != ROUTE_TO_CLIENT &&
	      (__u8)(wrapping_seconds() - entry->confirmed) >= CONFIRM_SECONDS;
	/* Packets on all CPUs read this line, so it is written once a tick, or when it has changed.
	 */
	if (entry->used != ticks() || asked || due || entry->flags != hop->flags ||
	    entry->ifindex != hop->ifindex || entry->vlan != hop->vlan ||
	    !macs_equal(entry->macs, hop->macs)) {
		memcpy(entry->macs, hop->macs, sizeof(entry->macs));
		entry->ifindex = hop->ifindex;
		entry->vlan = hop->vlan;
		entry->used = ticks();
		entry->flags =
			hop->flags | (!HOOK_IS_TC && (asked || due) ? PCHLB_NEXT_HOP_CONFIRM : 0);
	}
	if (due)
		entry->confirmed = wrapping_seconds();
	*route = fresh_route(number);
	return due || (HOOK_IS_TC && asked);
}

/* With forwarding switched off, the kernel answers no lookup, so the last answer stays in use. */
PCHLB_GLOBAL enum pchlb_reason keep_stale_route(pchlb_route *route, struct pchlb_next_hop *hop)
{
	struct pchlb_next_hop *entry = route ? last_next_hop(*route) : NULL;

	if (!entry || !hop)
		return PCHLB_FORWARDING_OFF;
	count(PCHLB_STALE_ROUTE);
	entry->flags &= ~PCHLB_NEXT_HOP_CONFIRM;
	entry->used = ticks();
	*route = fresh_route((__u16)*route);
	*hop = *entry;
	return PCHLB_OK;
}

#endif
