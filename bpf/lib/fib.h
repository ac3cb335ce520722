/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Asking the kernel's routing tables. */
#ifndef PCHLB_BPF_LIB_FIB_H
#define PCHLB_BPF_LIB_FIB_H

#include "kernel.h"

/* Linux has these from 6.7 on, and in late releases of 6.1 and 6.6. */
#define FIB_LOOKUP_SOURCE (1U << 4)
#define FIB_NO_SOURCE 9

static __always_inline void fib_prepare(struct bpf_fib_lookup *fib, const union pchlb_addr *to,
					const union pchlb_addr *from, __u32 ifindex, __u16 len)
{
	memset(fib, 0, sizeof(*fib));
	fib->ifindex = ifindex;
	fib->tot_len = len;
	if (pchlb_addr_is_v4(to)) {
		fib->family = AF_INET;
		fib->ipv4_dst = to->words[3];
		fib->ipv4_src = from ? from->words[3] : 0;
	} else {
		fib->family = AF_INET6;
		memcpy(fib->ipv6_dst, to->words, sizeof(fib->ipv6_dst));
		if (from)
			memcpy(fib->ipv6_src, from->words, sizeof(fib->ipv6_src));
	}
}

/*
 * Looks up the route to @to for a packet from @from, which may be NULL. On entry, @fib has the
 * interface where the packet arrived, and its length. On return, it has the source address that the
 * kernel prefers, or zeros.
 *
 * The helper refuses to work for an interface that does not forward. Then this asks as loopback,
 * and gets the routes of the host's own traffic. The command can enable forwarding there, instead
 * of turning the host into a router. It does not if the attached interface forwards, so that is
 * asked last.
 */
PCHLB_GLOBAL long HOOKED(fib_lookup)(hook_ctx *ctx, struct bpf_fib_lookup *fib,
				     const union pchlb_addr *to, const union pchlb_addr *from)
{
	__u32 ifindex, flags = FIB_LOOKUP_SOURCE;
	long result = -1;
	__u16 len;

	if (!fib || !to)
		return -1;
	ifindex = fib->ifindex;
	len = fib->tot_len;
	/* Three interfaces, and one more try without the flag. */
	for (int tries = 0, refusals = 0; tries < 4; tries++) {
		fib_prepare(fib, to, from, ifindex, len);
		result = bpf_fib_lookup(ctx, fib, sizeof(*fib), flags);
		if (flags && (result < 0 || result == FIB_NO_SOURCE))
			flags = 0;
		else if (result == BPF_FIB_LKUP_RET_FWD_DISABLED && refusals < 2)
			ifindex = refusals++ ? hook_ifindex(ctx) : LOOPBACK_IFINDEX;
		else
			break;
	}
	if (!flags)
		memset(fib->ipv6_src, 0, sizeof(fib->ipv6_src));
	return result;
}

/* The lookup for a packet that is short enough for any route. */
static __always_inline long fib_ask(hook_ctx *ctx, struct bpf_fib_lookup *fib, __u32 arrival,
				    const union pchlb_addr *to, const union pchlb_addr *from)
{
	fib->ifindex = arrival;
	fib->tot_len = 1;
	return HOOKED(fib_lookup)(ctx, fib, to, from);
}

/* Whether the helper works for this interface and family. */
PCHLB_GLOBAL bool HOOKED(fib_forwards)(hook_ctx *ctx, __u32 ifindex, bool v4)
{
	struct bpf_fib_lookup fib = { .family = v4 ? AF_INET : AF_INET6,
				      .ifindex = ifindex,
				      .ipv6_dst = { bpf_htonl(0x20010db8) } };

	return bpf_fib_lookup(ctx, &fib, sizeof(fib), 0) != BPF_FIB_LKUP_RET_FWD_DISABLED;
}

/* Sets @source, unless the lookup gave none that another host could answer to. */
static __always_inline bool fib_source(const struct bpf_fib_lookup *fib, bool v4,
				       union pchlb_addr *source)
{
	__u32 first = bpf_ntohl(fib->ipv6_src[0]);

	if (!first || (v4 ? first >> 24 == 127 : first >> 22 == 0xfe80 >> 6))
		return false;
	if (v4)
		pchlb_addr_set_v4(source, fib->ipv4_src);
	else
		memcpy(source->words, fib->ipv6_src, sizeof(*source));
	return true;
}

static __always_inline bool fib_has_route(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

/* The router, or the destination itself. */
static __always_inline void fib_neighbour(const struct bpf_fib_lookup *fib, union pchlb_addr *addr)
{
	if (fib->family == AF_INET)
		pchlb_addr_set_v4(addr, fib->ipv4_dst);
	else
		memcpy(addr->words, fib->ipv6_dst, sizeof(*addr));
}

static __always_inline bool fib_is_on_link(const struct bpf_fib_lookup *fib,
					   const union pchlb_addr *to)
{
	if (pchlb_addr_is_v4(to))
		return fib->family == AF_INET && fib->ipv4_dst == to->words[3];
	return pchlb_addr_equal((const union pchlb_addr *)fib->ipv6_dst, to);
}

/*
 * Whether the host would keep a packet to @addr, or at least not send it back upstream. The helper
 * gives one answer for an address of this host and for one that no route covers.
 */
PCHLB_GLOBAL bool HOOKED(host_keeps)(hook_ctx *ctx, const union pchlb_addr *addr, __u32 arrival)
{
	struct bpf_fib_lookup fib = {};
	long result = fib_ask(ctx, &fib, arrival, addr, NULL);

	return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

/*
 * For an address that the host keeps: if a route covers the one beside it, it is surely the host's
 * own.
 */
PCHLB_GLOBAL bool HOOKED(host_routes_beside)(hook_ctx *ctx, const union pchlb_addr *addr,
					     __u32 arrival)
{
	union pchlb_addr beside = addr ? *addr : (union pchlb_addr){};

	beside.bytes[sizeof(beside) - 1] ^= 1;
	return !HOOKED(host_keeps)(ctx, &beside, arrival);
}

#endif
