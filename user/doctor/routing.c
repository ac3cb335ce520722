// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Routing that the datapath cannot follow, or only with a sysctl. */
#include "control/forwarding.h"
#include "examine.h"
#include "sys/rule.h"
#include "sys/sysctl.h"

static struct text turn_forwarding_on(const char *interface, bool v4)
{
	return text("sysctl %s",
		    shell_word(text("net/ipv%d/conf/%s/forwarding=1", v4 ? 4 : 6, interface).s).s);
}

/* The datapath then looks routes up as if the packet came from loopback. */
static void examine_arrival(struct findings *findings, const struct survey *survey,
			    const struct rule *rule, const struct link *link)
{
	const struct link *vrf = link_vrf(&survey->links, link);

	if (forwarding_is_on(link->name, rule->v4))
		return;
	if (rule->by_vrf && vrf)
		report(findings, "rule", PROBLEM,
		       text("IPv%d packets from %s cannot be routed in the VRF %s, as forwarding is off on %s",
			    rule->v4 ? 4 : 6, link->name, vrf->name, link->name),
		       turn_forwarding_on(link->name, rule->v4));
	else if (!strcmp(rule->interface, link->name))
		report(findings, "rule", PROBLEM,
		       text("the IPv%d routing rule %u, for packets from %s, is not followed, as forwarding is off on %s",
			    rule->v4 ? 4 : 6, rule->priority, link->name, link->name),
		       turn_forwarding_on(link->name, rule->v4));
}

static bool gets_balanced_packets(const struct survey *survey, const struct link *link)
{
	const struct link *under = link_under(&survey->links, link);

	return survey_find(survey, link, ROLE_BALANCER) ||
	       (under && survey_find(survey, under, ROLE_BALANCER));
}

void examine_rules(struct findings *findings, const struct survey *survey, const bool families[2])
{
	struct rules rules __cleanup(rules_free) = {};

	if (rules_read(&rules))
		warn("%s", failure());
	for_each(rule, rules.items, rules.count) {
		if (!families[rule->v4])
			continue;
		if (rule->unseen)
			report(findings, "rule", ADVICE,
			       text("the IPv%d routing rule %u matches %s, which pchlb does not give to its route lookups; "
				    "if balanced packets need the rule, match their address or interface instead",
				    rule->v4 ? 4 : 6, rule->priority, rule->unseen),
			       text("ip -%d rule show priority %u", rule->v4 ? 4 : 6,
				    rule->priority));
		for_each(link, survey->links.items, survey->links.count)
			if ((rule->by_vrf || rule->interface[0]) &&
			    gets_balanced_packets(survey, link))
				examine_arrival(findings, survey, rule, link);
	}
}

void examine_encapsulation(struct findings *findings, const union pchlb_addr *backend)
{
	bool v4 = pchlb_addr_is_v4(backend);
	struct text what =
		text("the route to %s encapsulates, so the kernel forwards those packets from lo",
		     addr_text(backend).s);

	if (!forwarding_is_on(v4 ? "lo" : "all", v4))
		report(findings, "encap", PROBLEM,
		       text("%s, and for that it needs forwarding", what.s),
		       turn_forwarding_on(v4 ? "lo" : "all", v4));
	else if (v4 && !sysctl_read("ipv4/conf/lo/accept_local"))
		report(findings, "encap", PROBLEM, text("%s, and it refuses their source", what.s),
		       text("sysctl net.ipv4.conf.lo.accept_local=1"));
	else
		report(findings, "encap", ADVICE,
		       text("%s; that is slow, and the firewall and rp_filter must let them through",
			    what.s),
		       text("ip route get fibmatch %s", addr_text(backend).s));
}
