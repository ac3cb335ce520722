/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The routing rules, as "ip rule" lists them. */
#ifndef PCHLB_SYS_RULE_H
#define PCHLB_SYS_RULE_H

#include <net/if.h>

#include "model/address/address.h"

struct rule {
	uint32_t priority;
	bool v4;
	bool by_vrf;
	char interface[IF_NAMESIZE]; /* where a packet must arrive; empty for any */
	const char *unseen; /* something that it matches and that the datapath's lookups lack, or
			       NULL */
};

struct rules {
	struct rule *items;
	size_t count;
};

int rules_read(struct rules *rules);
void rules_free(struct rules *rules);

#endif
