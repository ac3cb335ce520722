/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* One line of ipvsadm's options, split up. */
#ifndef PCHLB_CONFIG_IMPORT_IPVS_RULE_H
#define PCHLB_CONFIG_IMPORT_IPVS_RULE_H

#include "base/compiler.h"

enum rule_option {
	RULE_ADD_SERVICE,
	RULE_ADD_SERVER,
	RULE_TCP,
	RULE_UDP,
	RULE_SCTP,
	RULE_FWMARK,
	RULE_IPV6,
	RULE_SCHEDULER,
	RULE_FLAGS,
	RULE_PERSISTENT,
	RULE_SERVER,
	RULE_GATEWAY,
	RULE_TUNNEL,
	RULE_MASQUERADE,
	RULE_WEIGHT,
	RULE_TUN_TYPE,
	RULE_TUN_PORT,
	RULE_TUN_NOCSUM,
	/* The rest have no equivalent. */
	RULE_NETMASK,
	RULE_FIRST_LOST = RULE_NETMASK,
	RULE_ONE_PACKET,
	RULE_ENGINE,
	RULE_UPPER,
	RULE_LOWER,
	RULE_TUN_CSUM,
	RULE_TUN_REMCSUM,
	RULE_OPTIONS,
};

struct rule {
	const char *values[RULE_OPTIONS]; /* NULL if absent, "" if it has no value */
	bool make_room_for_request;
};

/* Cuts @line into words. Unless make_room_for_request, a rule adds a service or a server, and names
 * a service. */
int rule_parse(struct rule *rule, char *line);
const char *rule_option_name(enum rule_option option);

#endif
