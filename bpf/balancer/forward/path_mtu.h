/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Learning the MTU of the way to a backend from the routers on it. */
#ifndef PCHLB_BPF_FORWARD_PATH_MTU_H
#define PCHLB_BPF_FORWARD_PATH_MTU_H

#include "balancer/core/maps.h"
#include "lib/parse_icmp.h"
#include "lib/parse_tunnel.h"
#include "lib/stats.h"

#define PATH_MTU_SECONDS 600 /* RFC 1191, 6.3 */

/* A router's word that a tunnel packet was too big. */
struct mtu_report {
	union pchlb_addr backend, vip;
	struct path_mtu path;
};

PCHLB_GLOBAL bool HOOKED(parse_mtu_report)(hook_ctx *ctx, const struct packet *pkt,
					   struct mtu_report *report)
{
	struct packet quote = {};
	struct icmp_hdr icmp;

	if (!pkt || !report || icmp_kind(ctx, pkt, &icmp) != ICMP_KIND_TOO_BIG ||
	    !parse_quote(ctx, pkt, &quote))
		return false;
	report->path.mtu = bpf_ntohl(icmp.data) & IP_MAX_LEN;
	report->path.expires = bpf_jiffies64() + PATH_MTU_SECONDS * state.hz;
	report->backend = quote.dst;
	if (report->path.mtu >= quote.len || !HOOKED(parse_tunnel)(ctx, &quote, &quote))
		return false;
	report->vip = quote.dst;
	return true;
}

/* Notes a "too big" about one of our tunnel packets. The backend's next refresh picks it up. */
PCHLB_GLOBAL int learn_path_mtu(const struct mtu_report *report)
{
	struct mtu_report copy;

	if (!report)
		return 0;
	copy = *report; /* Linux 6.1 takes no map key from behind a global function's argument */
	if (!bpf_map_update_elem(&pchlb_mtus, &copy.backend, &copy.path, BPF_ANY))
		count(PCHLB_MTU_LEARNED);
	return 0;
}

#endif
