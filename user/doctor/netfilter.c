// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * NAT traffic bypasses netfilter, except where that comes first: on a bridge that hands its frames
 * to iptables, and for the host's own clients. This reads the rules as their tools print them.
 */
#include "examine.h"
#include "sys/sysctl.h"

static const struct dialect {
	const char *list;
	const char *tool; /* NULL for nft */
} dialects[] = {
	{ "iptables-save 2>/dev/null", "iptables" },
	{ "ip6tables-save 2>/dev/null", "ip6tables" },
	{ "nft -a -nn list ruleset 2>/dev/null", NULL },
};

struct rule {
	const struct dialect *dialect;
	struct text table, chain;
	bool early; /* its chain runs before routing */
	bool foreign; /* a table that iptables has shown already */
	const char *text;
};

static bool has_word(const char *line, const char *word)
{
	for (const char *at = line; (at = strstr(at, word)); at++)
		if ((at == line || strchr(" \t{,", at[-1])) && strchr(" ,/}", at[strlen(word)]))
			return true;
	return false;
}

/* Follows the listing. False for a line that is no rule. */
static bool read_line(struct rule *rule, const char *line)
{
	char first[64], second[64];

	rule->text = line;
	if (line[0] == '*') {
		rule->table = text("%s", line + 1);
	} else if (sscanf(line, "-A %63s", first) == 1) {
		rule->early = !strcmp(first, "PREROUTING");
		return true;
	} else if (sscanf(line, "table %63s %63s", first, second) == 2) {
		rule->table = text("%s %s", shell_word(first).s, shell_word(second).s);
	} else if (sscanf(line, "chain %63s", first) == 1) {
		rule->chain = shell_word(first);
		rule->early = false;
	} else if (!strncmp(line, "type ", 5)) {
		rule->early = strstr(line, "hook prerouting");
	} else {
		return !rule->foreign && strstr(line, "# handle ");
	}
	return false;
}

static struct text removal(const struct rule *rule)
{
	if (!rule->dialect->tool)
		return text("nft delete rule %s %s %s", rule->table.s, rule->chain.s,
			    strrchr(rule->text, '#') + 2);
	/* iptables-save quotes for itself, not for a shell. */
	return text("printf '%%s\\n' %s %s COMMIT | %s-restore --noflush",
		    shell_word(text("*%s", rule->table.s).s).s,
		    shell_word(text("-D%s", rule->text + 2).s).s, rule->dialect->tool);
}

static bool drops_invalid(const struct rule *rule)
{
	return rule->early &&
	       (has_word(rule->text, "INVALID") || strstr(rule->text, "ct state 0x1 ")) &&
	       (has_word(rule->text, "DROP") || has_word(rule->text, "drop"));
}

static bool takes_service(const struct rule *rule, const struct service *service)
{
	const char *line = rule->text, *dport = strstr(line, "dport ");
	bool names_address = strstr(line, " -d ") || strstr(line, "daddr ");

	if (!strstr(line, "-j DNAT") && !strstr(line, "-j REDIRECT") && !has_word(line, "dnat") &&
	    !has_word(line, "redirect"))
		return false;
	return dport && has_word(dport, text("%u", service->key.port_min).s) &&
	       has_word(line, proto_name(service->key.proto)) &&
	       (!names_address || has_word(line, addr_text(&service->key.vip).s));
}

static void examine_rule(struct findings *findings, const struct rule *rule,
			 const struct services *services, bool bridge_filters)
{
	if (bridge_filters && drops_invalid(rule))
		report(findings, "netfilter", PROBLEM,
		       text("the bridge shows netfilter only the backends' replies, which this rule "
			    "drops as invalid: %s",
			    rule->text),
		       removal(rule));
	for_each(service, services->items, services->count)
		if (pchlb_mode_is_nat(service->options.mode) && takes_service(rule, service))
			report(findings, "netfilter", PROBLEM,
			       text("this rule takes the host's and the bridges' clients of %s first: %s",
				    service_key_text(&service->key).s, rule->text),
			       removal(rule));
}

static bool is_on_filtered_bridge(const struct survey *survey)
{
	if (sysctl_read("bridge/bridge-nf-call-iptables") < 1 &&
	    sysctl_read("bridge/bridge-nf-call-ip6tables") < 1)
		return false;
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == ROLE_BALANCER && link_is(attachment->link, "bridge"))
			return true;
	return false;
}

void examine_netfilter(struct findings *findings, const struct balancer *balancer,
		       const struct services *services)
{
	bool bridge_filters = is_on_filtered_bridge(&balancer->survey);
	char *line __free = NULL;
	size_t size = 0;

	for_each(dialect, dialects, ARRAY_SIZE(dialects)) {
		FILE *listing = popen(dialect->list, "re"); /* NOLINT(cert-env33-c): a constant */
		struct rule rule = { dialect };

		while (listing && getline(&line, &size, listing) > 0) {
			line[strcspn(line, "\n")] = '\0';
			/* iptables names its chains in capitals. */
			rule.foreign =
				!dialect->tool && rule.chain.s[0] >= 'A' && rule.chain.s[0] <= 'Z';
			if (read_line(&rule, line + strspn(line, "\t ")))
				examine_rule(findings, &rule, services, bridge_filters);
		}
		if (listing)
			pclose(listing);
	}
}
