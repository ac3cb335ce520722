/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Learning the MTU of the way to a backend from the routers on it. */
#ifndef PCHLB_BPF_FORWARD_PATH_MTU_H
#define PCHLB_BPF_FORWARD_PATH_MTU_H

#include "balancer/lookup/service.h"
#include "lib/parse_icmp.h"
#include "lib/parse_tunnel.h"
#include "lib/stats.h"

#define PATH_MTU_SECONDS 600 /* RFC 1191, 6.3 */

/* Notes a "too big" about one of our tunnel packets. The backend's next refresh picks it up. */
PCHLB_GLOBAL int HOOKED(learn_path_mtu)(hook_ctx *ctx, const struct packet *pkt)
{
	struct packet quote = {};
	union pchlb_addr backend;
	struct path_mtu path;
	struct icmp_hdr icmp;

	if (!pkt || icmp_kind(ctx, pkt, &icmp) != ICMP_KIND_TOO_BIG ||
	    !HOOKED(parse_quote)(ctx, pkt, &quote))
		return 0;
	path.mtu = bpf_ntohl(icmp.data) & IP_MAX_LEN;
	path.expires = bpf_jiffies64() + PATH_MTU_SECONDS * state.hz;
	backend = quote.dst;
	if (path.mtu < quote.len && HOOKED(parse_tunnel)(ctx, &quote, &quote) &&
	    find_vip(&quote.dst) && !bpf_map_update_elem(&pchlb_mtus, &backend, &path, BPF_ANY))
		count(PCHLB_MTU_LEARNED);
	return 0;
}

#endif
