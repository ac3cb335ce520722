/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding the TCP connections that a change has ended. Copies from a peer are left to it. */
#ifndef PCHLB_STORE_FLOWS_ENDED_H
#define PCHLB_STORE_FLOWS_ENDED_H

#include "model/placement/plan.h"
#include "tables.h"

/* One end of a connection, as a reset for it must be addressed. */
struct connection_end {
	struct endpoint at, peer;
	uint32_t expected; /* the next sequence number; only NAT knows it */
};

struct ended {
	struct connection_end client, backend; /* the backend's only with NAT */
	struct pchlb_flow was; /* outside NAT, its entry when it was found */
	uint32_t number; /* of that entry */
	bool is_translated;
	bool is_doubtful; /* it has been half closed, or has shown only one packet */
};

struct ended_list {
	struct ended *items;
	size_t count;
	struct held flows; /* it stays readable when the balancer is closed */
};

/* Comes just after @plan has been published. It expires the translations that it lists. */
int ended_find(struct ended_list *list, const struct balancer *balancer, const struct plan *plan);
/* Outside NAT: whether the datapath has yet to see a packet of it. */
bool ended_is_untold(const struct ended_list *list, const struct ended *ended);
void ended_list_free(struct ended_list *list);

#endif
