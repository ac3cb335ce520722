/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Asking the kernel's routing tables. */
#ifndef PCHLB_BPF_LIB_FIB_H
#define PCHLB_BPF_LIB_FIB_H

#include "kernel.h"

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

/* Whether the host would keep a packet to @addr, or at least not send it back upstream. */
PCHLB_GLOBAL bool HOOKED(host_keeps)(hook_ctx *ctx, const union pchlb_addr *addr)
{
	struct bpf_fib_lookup fib = {};
	long result = HOOKED(fib_lookup)(ctx, &fib, addr, 1);

	return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

#endif
