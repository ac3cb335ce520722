/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Ending a tracked connection whose backend has been taken down or removed. Only a packet of the
 * client has the sequence numbers for that. The first one becomes a reset for the backend. A copy
 * of it, and each later one, is answered with a reset. user/control/resets.h gets idle clients to
 * send such a packet.
 */
#ifndef PCHLB_BPF_REPLY_ENDING_H
#define PCHLB_BPF_REPLY_ENDING_H

#include "balancer/lookup/moved.h"
#include "lib/skb.h"

static __always_inline bool add_reset_flag(hook_ctx *ctx, const struct packet *pkt)
{
	__u8 flags;

	if (!hook_read(ctx, pkt->l4 + TCP_FLAGS_AT, &flags, sizeof(flags)))
		return false;
	flags |= TCP_RST;
	return skb_write(ctx, pkt->l4 + TCP_FLAGS_AT, &flags, sizeof(flags)) &&
	       hook_adjust_checksum(ctx, checksum_offset(pkt), 0, bpf_htons(TCP_RST), false);
}

/* For a packet that end_if_due() has marked. Returns PCHLB_OK if the packet is a reset that goes on
 * to the backend. */
PCHLB_GLOBAL enum pchlb_reason HOOKED(end_connection)(hook_ctx *ctx, struct packet *pkt,
						      const struct pchlb_service *service)
{
	struct pchlb_flow *entry;
	union pchlb_lease lease;

	if (!pkt)
		return PCHLB_INTERNAL;
	if (!HOOK_IS_TC)
		return PCHLB_ASSISTED;
	entry = flow_at((int)pkt->choice.slot);
	lease.both = found_lease(pkt, service, (int)pkt->choice.slot);
	pkt->choice.slot = PCHLB_KEPT_BY_ENTRY;
	if (!entry || !lease.both ||
	    (pchlb_state_of(lease.owner) == PCHLB_FLOW_RESET && !(pkt->tcp_flags & TCP_RST)))
		return PCHLB_ENDED;
	pchlb_exchange_lease(
		entry, lease,
		make_lease(lease.owner, PCHLB_FLOW_RESET, seconds_to_ticks(PCHLB_CLOSING_SECONDS)));
	if (!(pkt->tcp_flags & TCP_RST) && !(skb_requeue_copy(ctx) && add_reset_flag(ctx, pkt)))
		return PCHLB_ENDED;
	pkt->tcp_flags |= TCP_RST;
	pkt->choice.backend = pchlb_backend_of(lease);
	return PCHLB_OK;
}

#endif
