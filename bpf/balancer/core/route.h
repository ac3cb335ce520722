/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The cache of routes. Each destination caches the number of its next hop for about a
 * second. So the usual packet looks nothing up, and changes are followed with no process running.
 */
#ifndef PCHLB_BPF_CORE_ROUTE_H
#define PCHLB_BPF_CORE_ROUTE_H

#include "lib/stats.h"
#include "maps.h"

/* How often the kernel gets to check that a neighbour in use is still there. */
#define CONFIRM_SECONDS 2

/*
 * The table of next hops has three parts: its first 64th, the rest of its first eighth, and the
 * remainder. A next hop has a bucket in each part, and takes the first that has room. So a few
 * hundred next hops share a few pages, and packets seldom miss in the CPU's TLB.
 */
#define NEXT_HOP_BUCKET 8
#define NEXT_HOP_CANDIDATES (3 * NEXT_HOP_BUCKET)

/* A next hop that has been unused for so long may be replaced. */
#define NEXT_HOP_HOLD_SECONDS 10

/* The next hop that a route last led to, or NULL. */
static __always_inline struct pchlb_next_hop *last_next_hop(pchlb_route route)
{
	struct pchlb_next_hop *hop = next_hop_at(route);

	return likely(hop) && likely(hop->ifindex) ? hop : NULL;
}

/* For pchlb_next_hop.arrival. The host's own packets are routed as from loopback. */
static __always_inline __u16 arrival_tag(hook_ctx *ctx)
{
	return (hook_is_local(ctx) ? LOOPBACK_IFINDEX : hook_ifindex(ctx)) | 1 << 15;
}

/* With one of these flags, a next hop is for the slow path at this hook. */
#define SLOW_FLAGS \
	(HOOK_IS_TC ? PCHLB_NEXT_HOP_CONFIRM | PCHLB_NEXT_HOP_FOLLOW_UP : PCHLB_NEXT_HOP_PUNT)

/* The same, or NULL if the route must be looked up again. Next hop 0 has an MTU of 0. */
static __always_inline const struct pchlb_next_hop *cached_next_hop(hook_ctx *ctx,
								    pchlb_route route)
{
	const struct pchlb_next_hop *hop;

	if (unlikely((__u16)((route >> 16) - ticks()) > MAX_CACHE_TICKS))
		return NULL;
	hop = next_hop_at(route);
	if (unlikely(!hop) || unlikely(hop->used + MAX_CACHE_TICKS < ticks()))
		return NULL;
	if (likely(!(hop->flags & (SLOW_FLAGS | PCHLB_NEXT_HOP_BY_ARRIVAL))))
		return hop;
	return !(hop->flags & SLOW_FLAGS) && hop->arrival == arrival_tag(ctx) ? hop : NULL;
}

static __always_inline pchlb_route fresh_route(__u16 next_hop)
{
	return cache_expiry() << 16 | next_hop;
}

/*
 * The expiry in a route has 16 bits, so after 65,536 ticks it would look fresh again. Routes are
 * swept long before that. With no traffic there is no sweep, but then no next hop is in use.
 */
#define SWEEP_SHIFT 14

static __always_inline pchlb_route stale_route(pchlb_route route)
{
	return route ? (ticks() - 1) << 16 | (__u16)route : 0;
}

static long sweep_target(__u32 id, void *unused)
{
	struct pchlb_target *target = target_at(id);

	if (target)
		target->route = stale_route(target->route);
	return !target;
}

PCHLB_GLOBAL int sweep_routes(void)
{
	if (likely(!((state.swept ^ ticks()) >> SWEEP_SHIFT)))
		return 0;
	state.swept = ticks();
	bpf_loop(state.chunks * PCHLB_CHUNK_IDS, sweep_target, NULL, 0);
	return 0;
}

static __always_inline __u32 next_hop_hash(const struct pchlb_next_hop *hop)
{
	__u64 hash = state.secret ^
		     ((__u64)hop->route_ifindex << 32 | (__u32)hop->arrival << 16 | hop->mtu);

	return pchlb_absorb(pchlb_absorb(hash, &hop->neighbour), &hop->source);
}

/* The number of the entry to try in turn @i. */
static __always_inline __u32 next_hop_candidate(__u32 hash, __u32 i)
{
	__u32 part = i / NEXT_HOP_BUCKET;
	__u32 end = (PCHLB_NEXT_HOPS / 64) << (3 * part), start = part ? end / 8 : 0;

	return start + (hash ^ (i % NEXT_HOP_BUCKET)) % (end - start);
}

PCHLB_GLOBAL bool next_hop_is(__u32 number, const struct pchlb_next_hop *key)
{
	const struct pchlb_next_hop *entry = next_hop_at(number);

	return entry && key && entry->route_ifindex == key->route_ifindex &&
	       entry->mtu == key->mtu && entry->arrival == key->arrival &&
	       pchlb_addr_equal(&entry->neighbour, &key->neighbour) &&
	       pchlb_addr_equal(&entry->source, &key->source);
}

static __always_inline __u8 wrapping_seconds(void)
{
	return bpf_jiffies64() / state.hz;
}

/* Exchanging the time of last use gives the entry to one CPU. */
PCHLB_GLOBAL bool next_hop_claim(__u32 number, const struct pchlb_next_hop *hop, bool may_replace)
{
	struct pchlb_next_hop *entry = next_hop_at(number);
	__u32 used = entry ? READ_ONCE(entry->used) : 0;

	if (!entry || !hop || !number ||
	    (used && (!may_replace || used + seconds_to_ticks(NEXT_HOP_HOLD_SECONDS) > ticks())) ||
	    __sync_val_compare_and_swap(&entry->used, used, ticks()) != used)
		return false;
	entry->neighbour = hop->neighbour;
	entry->source = hop->source;
	entry->route_ifindex = hop->route_ifindex;
	entry->mtu = hop->mtu;
	entry->arrival = hop->arrival;
	entry->flags = 0;
	entry->confirmed = wrapping_seconds();
	return true;
}

/*
 * The number of the entry with the key of @hop, which is made if need be; or 0 if there is no room.
 */
PCHLB_GLOBAL __u32 next_hop_number(const struct pchlb_next_hop *hop)
{
	__u32 hash = hop ? next_hop_hash(hop) : 0;

	for (__u32 i = 0; i < NEXT_HOP_CANDIDATES; i++)
		if (next_hop_is(next_hop_candidate(hash, i), hop))
			return next_hop_candidate(hash, i);
	for (__u32 i = 0; i < NEXT_HOP_CANDIDATES; i++)
		if (next_hop_claim(next_hop_candidate(hash, i), hop, false))
			return next_hop_candidate(hash, i);
	/* This comes last, because keep_stale_route() may yet want an entry that has been idle. */
	for (__u32 i = 0; i < NEXT_HOP_CANDIDATES; i++)
		if (next_hop_claim(next_hop_candidate(hash, i), hop, true))
			return next_hop_candidate(hash, i);
	return 0;
}

static __always_inline bool macs_equal(const __u32 a[3], const __u32 b[3])
{
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]));
}

/* What the next packets must do about the neighbour, after this one. */
static __always_inline __u8 pending_check(__u8 flags, bool due)
{
	bool confirms = due || flags & PCHLB_NEXT_HOP_CONFIRM;

	if (HOOK_IS_TC)
		return confirms && !(flags & PCHLB_NEXT_HOP_FOLLOW_UP) ? PCHLB_NEXT_HOP_FOLLOW_UP :
									 0;
	return (flags & PCHLB_NEXT_HOP_FOLLOW_UP) | (confirms ? PCHLB_NEXT_HOP_CONFIRM : 0);
}

/*
 * Stores what look_up_route() found. The kernel checks a neighbour only while it sends to it, so
 * now and then this returns PCHLB_ASSISTED, for a packet that should ask the neighbour for its MAC
 * address, and then VIA_NEIGHBOUR for the next packet.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(cache_route)(pchlb_route *route,
						   const struct pchlb_next_hop *hop)
{
	__u32 number = next_hop_number(hop);
	struct pchlb_next_hop *entry = next_hop_at(number);
	__u8 before, flags;
	bool due;

	if (!route || !hop || !entry || !number)
		return PCHLB_OK;
	sweep_routes();
	before = entry->flags;
	due = (__u8)(wrapping_seconds() - entry->confirmed) >= CONFIRM_SECONDS;
	flags = hop->flags | pending_check(before, due);
	/*
	 * Packets on all CPUs read this line, so it is written once a tick, or when it has changed.
	 */
	if (entry->used != ticks() || before != flags || entry->ifindex != hop->ifindex ||
	    entry->vlan != hop->vlan || !macs_equal(entry->macs, hop->macs)) {
		memcpy(entry->macs, hop->macs, sizeof(entry->macs));
		entry->ifindex = hop->ifindex;
		entry->vlan = hop->vlan;
		entry->used = ticks();
		entry->flags = flags;
	}
	if (due)
		entry->confirmed = wrapping_seconds();
	/* An exchange, so that no CPU sees the route before its next hop. */
	__sync_lock_test_and_set(route, fresh_route(number));
	/*
	 * This goes first, because behind generic XDP the next packet at tc may be the next one to
	 * ask.
	 */
	if (HOOK_IS_TC && before & PCHLB_NEXT_HOP_FOLLOW_UP)
		return VIA_NEIGHBOUR;
	return due || (HOOK_IS_TC && before & PCHLB_NEXT_HOP_CONFIRM) ? PCHLB_ASSISTED : PCHLB_OK;
}

/* With forwarding switched off, the kernel answers no lookup, so the last answer stays in use. */
PCHLB_GLOBAL enum pchlb_reason keep_stale_route(pchlb_route *route, struct pchlb_next_hop *hop)
{
	struct pchlb_next_hop *entry = route ? last_next_hop(*route) : NULL;

	if (!entry || !hop)
		return PCHLB_FORWARDING_OFF;
	count(PCHLB_STALE_ROUTE);
	sweep_routes();
	entry->flags &= ~(PCHLB_NEXT_HOP_CONFIRM | PCHLB_NEXT_HOP_FOLLOW_UP);
	entry->used = ticks();
	*route = fresh_route((__u16)*route);
	*hop = *entry;
	return PCHLB_OK;
}

#endif
