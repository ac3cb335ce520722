// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <linux/fib_rules.h>

#include "base/memory.h"
#include "netlink.h"
#include "rule.h"

#define RULE_ATTR_DSCP 25 /* FRA_DSCP, from Linux 6.12 */

static const struct selector {
	int attr;
	const char *name;
} unseen_selectors[] = {
	{ FRA_FWMARK, "a firewall mark" },	{ FRA_IP_PROTO, "the protocol" },
	{ FRA_SPORT_RANGE, "the source port" }, { FRA_DPORT_RANGE, "the destination port" },
	{ FRA_TUN_ID, "a tunnel id" },		{ RULE_ATTR_DSCP, "DSCP" },
};

static void on_rule(const struct nlmsghdr *reply, void *data)
{
	const struct fib_rule_hdr *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[RULE_ATTR_DSCP + 1];
	struct rules *rules = data;
	struct rule *rule;

	if (header->family != AF_INET && header->family != AF_INET6)
		return;
	reply_attrs(reply, sizeof(*header), attrs);
	rule = append(rules->items, rules->count);
	*rule = (struct rule){ attr_u32(attrs[FRA_PRIORITY]), header->family == AF_INET,
			       attrs[FRA_L3MDEV], .unseen = header->tos ? "DSCP" : NULL };
	snprintf(rule->interface, sizeof(rule->interface), "%s", attr_string(attrs[FRA_IIFNAME]));
	for_each(selector, unseen_selectors, ARRAY_SIZE(unseen_selectors))
		if (attrs[selector->attr])
			rule->unseen = selector->name;
}

int rules_read(struct rules *rules)
{
	struct request request;

	request_start(&request, RTM_GETRULE, NLM_F_DUMP, sizeof(struct fib_rule_hdr));
	/* A kernel without rules knows no such request. */
	switch (request_send(&request, on_rule, rules)) {
	case 0:
	case -EOPNOTSUPP:
		return 0;
	default:
		return fail_in("%s", "cannot list the routing rules");
	}
}

void rules_free(struct rules *rules)
{
	free(rules->items);
}
