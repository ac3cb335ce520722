/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* One line of ipvsadm's options, split up. */
#ifndef PCHLB_CONFIG_IMPORT_IPVS_RULE_H
#define PCHLB_CONFIG_IMPORT_IPVS_RULE_H

#include "base/compiler.h"

enum rule_option {
	RULE_ADD_SERVICE,
	RULE_ADD_SERVER,
	RULE_CLEAR,
	RULE_SET,
	RULE_LIST,
	RULE_NUMERIC,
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
	RULE_FULLNAT,
	RULE_WEIGHT,
	RULE_TUN_TYPE,
	RULE_TUN_PORT,
	RULE_TUN_NOCSUM,
	RULE_NETMASK,
	RULE_UPPER,
	/* The rest have no equivalent. */
	RULE_ONE_PACKET,
	RULE_FIRST_LOST = RULE_ONE_PACKET,
	RULE_ENGINE,
	RULE_LOWER,
	RULE_TUN_CSUM,
	RULE_TUN_REMCSUM,
	RULE_START_DAEMON,
	RULE_MCAST_INTERFACE,
	RULE_SYNC_ID,
	RULE_OPTIONS,
};

/* The values of --set. */
enum rule_timeout {
	TIMEOUT_TCP,
	TIMEOUT_TCP_FIN,
	TIMEOUT_UDP,
	RULE_TIMEOUTS,
};

struct rule {
	const char *values[RULE_OPTIONS]; /* NULL if absent, "" if it has no value */
	const char *overridden[RULE_OPTIONS]; /* the earlier value of an option given twice */
	const char *timeouts[RULE_TIMEOUTS];
	bool is_local; /* a listing says only that the real server is this host */
};

/* Cuts @line into words. A rule that adds a service or a server names a service. */
int rule_parse(struct rule *rule, char *line);
const char *rule_option_name(enum rule_option option);

#endif
