/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The lines of "ipvsadm -Ln" and of /proc/net/ip_vs, as the rules that would make them. */
#ifndef PCHLB_CONFIG_IMPORT_IPVS_LISTING_H
#define PCHLB_CONFIG_IMPORT_IPVS_LISTING_H

#include "ipvs_rule.h"
#include "site.h"

struct listing {
	enum rule_option kind; /* of the last service, such as RULE_TCP */
	struct text service; /* its address; empty before the first */
	struct text server, netmask; /* room for the values of the last rule */
	bool from_proc; /* the numbers are hexadecimal */
};

/* Cuts @line into words. A heading gives an empty rule. */
int listing_parse(struct listing *listing, struct site *site, struct rule *rule, char *line);

#endif
