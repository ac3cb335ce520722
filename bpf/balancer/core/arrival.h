/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Whether a frame is addressed to this host, and which of its interfaces the kernel would route it
 * from.
 *
 * A switch floods frames for an unknown MAC address to every port. Forwarding those would double
 * them. XDP cannot ask whose address a frame has, so the answer is worked out about once a second,
 * and cached.
 */
#ifndef PCHLB_BPF_CORE_ARRIVAL_H
#define PCHLB_BPF_CORE_ARRIVAL_H

#include "lib/fib.h"
#include "maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_MAX_ARRIVALS);
	__type(key, struct pchlb_arrival);
	__type(value, __u32);
} pchlb_arrivals SEC(".maps") __weak;

/*
 * The frame's destination in the upper 48 bits. An entry of the cache has its expiry in the rest.
 */
static __always_inline __u64 destination_in(const __u64 *frame)
{
	return __le64_to_cpu(*frame) << 16;
}

static __always_inline __u64 destination_mac(hook_ctx *ctx)
{
	const __u64 *frame = hook_header(ctx, 0, sizeof(*frame));

	return frame ? destination_in(frame) : 0;
}

static __always_inline __u64 *own_mac_entry(hook_ctx *ctx, __u64 mac)
{
	__u32 hash = ((__u32)(mac >> 32) + hook_ifindex(ctx)) * (__u32)(PCH_GOLDEN >> 32);

	return &state.own_macs[hash >> (32 - PCHLB_OWN_MAC_BITS)];
}

/*
 * This ignores the expiry. Each route expires once a second too, and sends a packet down the slow
 * path. There check_destination() clears an entry that no longer holds.
 */
static __always_inline bool was_own_mac(hook_ctx *ctx, __u64 mac)
{
	/* What remains is the expiry. It is 0 in an empty entry. */
	return (*own_mac_entry(ctx, mac) ^ mac) - 1 < 0xffff;
}

/* The interface that the command found such frames to be for, or 0. */
PCHLB_GLOBAL __u32 HOOKED(listed_arrival)(hook_ctx *ctx, __u32 l3)
{
	struct pchlb_arrival key = { .ifindex = hook_ifindex(ctx), .vlan = hook_vlan(ctx) };
	const __u32 *ifindex;
	__u32 mtu = 0;
	__be16 tci;

	if (!hook_read(ctx, 0, key.mac, sizeof(key.mac)))
		return 0;
	if (!key.vlan && l3 > ETH_HLEN && hook_read(ctx, ETH_HLEN, &tci, sizeof(tci)))
		key.vlan = bpf_ntohs(tci) & VLAN_ID_MASK;
	ifindex = bpf_map_lookup_elem(&pchlb_arrivals, &key);
	if (!ifindex && key.vlan) {
		key.vlan = 0;
		ifindex = bpf_map_lookup_elem(&pchlb_arrivals, &key);
	}
	/* Asking for the MTU tells whether the interface still exists. */
	return ifindex && bpf_check_mtu(ctx, *ifindex, &mtu, 0, 0) >= 0 ? *ifindex : 0;
}

/* The interface to look routes up for. */
static __always_inline __u32 arrival_of(hook_ctx *ctx, const struct packet *pkt)
{
	if (hook_is_local(ctx))
		return LOOPBACK_IFINDEX;
	return HOOKED(listed_arrival)(ctx, pkt->l3) ?: hook_ifindex(ctx);
}

/*
 * The route back to the sender shows the present MAC address of an interface. That finds one which
 * the command has not listed, and tells when @listed has changed its address since.
 */
PCHLB_GLOBAL bool HOOKED(has_own_mac)(hook_ctx *ctx, const struct packet *pkt, __u32 listed)
{
	struct bpf_fib_lookup fib = {};
	__u64 own = 0;

	if (!pkt || fib_ask(ctx, &fib, listed ?: hook_ifindex(ctx), &pkt->src, NULL) !=
			    BPF_FIB_LKUP_RET_SUCCESS)
		return listed;
	memcpy(&own, fib.smac, ETH_ALEN);
	if (__le64_to_cpu(own) << 16 == destination_mac(ctx))
		return true;
	return listed && listed != fib.ifindex;
}

/* RFC 9568, 7.3: 00-00-5E-00-01 or 00-00-5E-00-02, and the number of the virtual router. */
static __always_inline bool is_vrrp_mac(__u64 mac)
{
	__u64 prefix = mac << 8 >> 24;

	return prefix == 0x01005e0000 || prefix == 0x02005e0000;
}

/* Returns PCHLB_OK, or PCHLB_OTHER_HOST. XDP leaves what it is not sure of to the punt handler. */
static __always_inline enum pchlb_reason check_destination(hook_ctx *ctx, const struct packet *pkt)
{
	__u64 mac = destination_mac(ctx);

	if (was_own_mac(ctx, mac) && (__u16)(*own_mac_entry(ctx, mac) - ticks()) <= MAX_CACHE_TICKS)
		return PCHLB_OK;
	/*
	 * A VRRP daemon may have made its interface since the last command. The master has the VIP.
	 */
	if (!hook_is_for_host(ctx) &&
	    !HOOKED(has_own_mac)(ctx, pkt, HOOKED(listed_arrival)(ctx, pkt->l3)) &&
	    !(is_vrrp_mac(mac) && (pkt->flags & PACKET_REPLY ||
				   HOOKED(host_keeps)(ctx, &pkt->dst, hook_ifindex(ctx))))) {
		if (was_own_mac(ctx, mac))
			*own_mac_entry(ctx, mac) = 0;
		return PCHLB_OTHER_HOST;
	}
	*own_mac_entry(ctx, mac) = mac | ((__u16)cache_expiry() ?: 1);
	return PCHLB_OK;
}

#endif
