// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The far end of the cable: it counts the IPv4 frames that the balancer has sent, and drops all. */
#include "lib/hook_xdp.h"

#define BALANCER_MAC_END 2

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} arrived SEC(".maps");

SEC("xdp")
int sink(struct xdp_md *ctx)
{
	const struct ethhdr *eth = hook_header(ctx, 0, sizeof(*eth));
	__u32 zero = 0;
	__u64 *count = bpf_map_lookup_elem(&arrived, &zero);

	if (count && eth && eth->h_proto == bpf_htons(ETH_P_IP) &&
	    eth->h_source[ETH_ALEN - 1] == BALANCER_MAC_END)
		++*count;
	return XDP_DROP;
}
