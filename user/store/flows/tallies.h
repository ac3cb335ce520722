/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Setting up the datapath's counts of connections, which abi/tally.h describes. */
#ifndef PCHLB_STORE_FLOWS_TALLIES_H
#define PCHLB_STORE_FLOWS_TALLIES_H

#include "model/placement/plan.h"
#include "store/core/balancer.h"

/* Whether @plan has a service whose new flows go by the counts. */
bool tallies_concern(const struct plan *plan);
/* Comes before @plan is published, once its backends have their ids. */
int tallies_prepare(struct balancer *balancer, const struct plan *plan);
/* Brings each stub into line with its entry, as the entry's next packet would. */
int tallies_recount(const struct balancer *balancer);

#endif
