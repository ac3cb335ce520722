// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The limit to compare with: it wraps every packet in IPIP for one backend, and decides nothing. */
#include "lib/hook_xdp.h"
#include "lib/headers.h"

SEC("xdp")
int wrap(struct xdp_md *ctx)
{
	const struct iphdr *inner = hook_header(ctx, ETH_HLEN, sizeof(*inner));
	struct ip_fields outer = { .proto = IPPROTO_IPIP, .ttl = DEFAULT_TTL, .v4 = true };
	const __u32 macs[3] __attribute__((aligned(8))) = { bpf_htonl(0x02000000),
							    bpf_htonl(0x00010200), bpf_htonl(2) };
	void *frame;

	if (!inner)
		return XDP_ABORTED;
	outer.payload_len = bpf_ntohs(inner->tot_len);
	pchlb_addr_set_v4(&outer.src, bpf_htonl(0x0a000002));
	pchlb_addr_set_v4(&outer.dst, bpf_htonl(0x0a100001));
	if (!hook_reframe(ctx, ETH_HLEN, ETH_HLEN, sizeof(*inner), 0))
		return XDP_ABORTED;
	frame = hook_header(ctx, 0, ETH_HLEN + sizeof(*inner));
	if (!frame)
		return XDP_ABORTED;
	fill_link(frame, ETH_HLEN, macs, 0, true);
	fill_ipv4(frame + ETH_HLEN, &outer);
	return XDP_TX;
}
