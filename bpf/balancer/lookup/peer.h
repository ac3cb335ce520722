/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A host that is both a balancer and a backend gets packets for the VIP from its peers, the other
 * balancers. Those are balanced already. Choosing again would send them back whenever the two pools
 * disagree.
 *
 * In the NAT modes such a packet is no longer for the VIP. In a tunnel, the agent has unwrapped it.
 * In dsr, all that tells it apart is that its frame comes from one of the service's backends.
 */
#ifndef PCHLB_BPF_LOOKUP_PEER_H
#define PCHLB_BPF_LOOKUP_PEER_H

#include "balancer/core/maps.h"
#include "lib/fib.h"
#include "lib/notes.h"

/*
 * What was lately found of a MAC address and a service. Each entry has their hash, above a bit
 * for "is a backend's", above 16 bits of its expiry.
 */
#define SENDER_BITS 10
#define SENDER_IS_BACKEND (1ULL << 16)
#define SENDER_HASH_SHIFT 17

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << SENDER_BITS);
	__type(key, __u32);
	__type(value, __u64);
} pchlb_senders SEC(".maps") __weak;

static __always_inline __u64 mac_number(const void *mac)
{
	const __u16 *parts = mac;

	return (__u64)parts[0] << 32 | (__u64)parts[1] << 16 | parts[2];
}

/* It asks the kernel's neighbours, since a standby has sent nothing and so has cached no route. */
static __always_inline bool backend_has_mac(hook_ctx *ctx, struct bpf_fib_lookup *fib, __u32 id,
					    __u64 mac)
{
	const union pchlb_addr *address = address_at(id);

	if (!address ||
	    fib_ask(ctx, fib, hook_ifindex(ctx), address, NULL) != BPF_FIB_LKUP_RET_SUCCESS ||
	    !fib_is_on_link(fib, address))
		return false;
	return mac_number(fib->dmac) == mac;
}

struct mac_search {
	hook_ctx *ctx;
	struct bpf_fib_lookup *fib;
	__u64 mac;
	__u32 ids; /* the word of the arena where they start */
	bool found;
};

static long mac_search_step(__u32 index, struct mac_search *search)
{
	if (!backend_has_mac(search->ctx, search->fib, pchlb_word(0, search->ids + index),
			     search->mac))
		return 0;
	search->found = true;
	return 1;
}

/* The sender's MAC address, or 0. */
static __always_inline __u64 source_mac(hook_ctx *ctx)
{
	const struct ethhdr *eth = ctx_pointer(ctx, data);

	return (void *)(eth + 1) <= ctx_pointer(ctx, data_end) ? mac_number(eth->h_source) : 0;
}

static __always_inline __u64 sender_hash(__u64 mac, const struct pchlb_service *service)
{
	return pch_mix(pch_mix(state.secret ^ mac) ^ service->line) >> SENDER_HASH_SHIFT
									       << SENDER_HASH_SHIFT;
}

static __always_inline __u64 *sender_entry(__u64 hash)
{
	return array_at(&pchlb_senders, hash >> (64 - SENDER_BITS));
}

enum sender {
	SENDER_CLIENT,
	SENDER_PEER,
	SENDER_UNKNOWN,
};

/* For a service that has @serves_here. */
PCHLB_GLOBAL enum sender HOOKED(known_sender)(hook_ctx *ctx, const struct pchlb_service *service)
{
	__u64 hash, known, *entry;

	if (!service || service->translation)
		return SENDER_CLIENT;
	if (service->tunnel != PCHLB_TUNNEL_NONE)
		return has_note(ctx, NOTE_UNWRAPPED) ? SENDER_PEER : SENDER_CLIENT;
	hash = sender_hash(source_mac(ctx), service);
	entry = sender_entry(hash);
	known = entry ? READ_ONCE(*entry) : 0;
	if ((known ^ hash) >> SENDER_HASH_SHIFT || (__u16)(known - ticks()) > MAX_CACHE_TICKS)
		return SENDER_UNKNOWN;
	return known & SENDER_IS_BACKEND ? SENDER_PEER : SENDER_CLIENT;
}

/* @fib is room for the lookups, which the stack lacks this deep in a chain of calls. */
PCHLB_GLOBAL bool HOOKED(sender_is_backend)(hook_ctx *ctx, const struct pchlb_service *service,
					    struct bpf_fib_lookup *fib)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	struct mac_search search = { .ctx = ctx, .mac = source_mac(ctx) };

	if (!affinity || !fib)
		return false;
	search.fib = fib;
	search.ids = service->line * PCHLB_LINE_WORDS + affinity->ids;
	bpf_loop(affinity->id_count, mac_search_step, &search, 0);
	return search.found;
}

/* Returns @is_backend. */
PCHLB_GLOBAL bool HOOKED(remember_sender)(hook_ctx *ctx, const struct pchlb_service *service,
					  bool is_backend)
{
	__u64 hash = service ? sender_hash(source_mac(ctx), service) : 0;
	__u64 *entry = sender_entry(hash);

	if (entry)
		WRITE_ONCE(*entry,
			   hash | (is_backend ? SENDER_IS_BACKEND : 0) | (__u16)cache_expiry());
	return is_backend;
}

static __always_inline bool is_from_peer(hook_ctx *ctx, const struct pchlb_service *service,
					 struct bpf_fib_lookup *fib)
{
	enum sender sender =
		service->serves_here ? HOOKED(known_sender)(ctx, service) : SENDER_CLIENT;

	if (sender == SENDER_UNKNOWN)
		return HOOKED(remember_sender)(ctx, service,
					       HOOKED(sender_is_backend)(ctx, service, fib));
	return sender == SENDER_PEER;
}

#endif
