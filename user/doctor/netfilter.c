// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Balanced packets bypass netfilter, except where that comes before NAT: on a bridge that hands its
 * frames to iptables, and for the host's own clients.
 */
#include "examine.h"
#include "sys/sysctl.h"

static struct text removal(const struct nf_rule *rule)
{
	if (!rule->tool)
		return text("nft delete rule %s %s %s", rule->table.s, shell_word(rule->chain.s).s,
			    strrchr(rule->text, '#') + 2);
	/* iptables-save quotes for itself, not for a shell. */
	return text("printf '%%s\\n' %s %s COMMIT | %s-restore --noflush",
		    shell_word(text("*%s", rule->table.s).s).s,
		    shell_word(text("-D%s", rule->text + 2).s).s, rule->tool);
}

static bool drops_invalid(const struct nf_rule *rule)
{
	return rule->early &&
	       (has_word(rule->text, "INVALID") || strstr(rule->text, "ct state 0x1 ")) &&
	       (has_word(rule->text, "DROP") || has_word(rule->text, "drop"));
}

/* Whether the rule has the service's VIP, or an address of its prefix. */
static bool names_vip(const char *line, const struct service_key *key)
{
	struct prefix vips = service_key_vips(key);
	union pchlb_addr addr;

	if (!key->host_bits)
		return has_word(line, addr_text(&key->vip).s);
	for (const char *at = line; *at; at += strcspn(at, " \t{,"), at += *at != '\0')
		if (!addr_parse(text("%.*s", (int)strcspn(at, " ,/}"), at).s, &addr) &&
		    prefix_has(&vips, &addr))
			return true;
	return false;
}

static bool takes_service(const struct nf_rule *rule, const struct service *service)
{
	const char *line = rule->text, *dport = strstr(line, "dport ");
	bool names_address = strstr(line, " -d ") || strstr(line, "daddr ");

	return rule_translates(rule) && dport &&
	       has_word(dport, text("%u", service->key.port_min).s) &&
	       has_word(line, proto_name(service->key.proto)) &&
	       (!names_address || names_vip(line, &service->key));
}

/* Whether "dport 80", "--dports 80,8000:8100" or "dport { 80, 8000-8100 }" has a port of @key. */
static bool names_port(const char *line, const struct service_key *key)
{
	const char *at = strstr(line, "dport");

	if (!at || !has_word(line, proto_name(key->proto)))
		return false;
	for (at += strcspn(at, " ");;) {
		unsigned long first, last;
		char *end;

		at += strspn(at, " {,!=");
		first = last = strtoul(at, &end, 10);
		if (*at < '0' || *at > '9')
			return false;
		if (*end == ':' || *end == '-')
			last = strtoul(end + 1, &end, 10);
		if (first <= key->port_max && last >= key->port_min)
			return true;
		at = end;
	}
}

static bool filters(const struct nf_rule *rule)
{
	static const char *const verdicts[] = { "ACCEPT", "DROP",   "REJECT", "accept",
						"drop",	  "reject", "jump",   "goto" };

	if (rule->outgoing || !strcmp(rule->table.s, "nat"))
		return false;
	for_each(verdict, verdicts, ARRAY_SIZE(verdicts))
		if (has_word(rule->text, *verdict))
			return true;
	return !strcmp(rule->table.s, "filter");
}

static bool is_about(const struct nf_rule *rule, const struct service_key *key)
{
	const char *line = rule->text, *tool = rule->tool;
	bool v4 = pchlb_addr_is_v4(&key->vip);

	if (tool ? !strcmp(tool, "iptables") != v4 : has_word(rule->table.s, v4 ? "ip6" : "ip"))
		return false;
	if (names_vip(line, key))
		return !strstr(line, "dport") || names_port(line, key);
	return !strstr(line, " -d ") && !strstr(line, "daddr ") && names_port(line, key);
}

static void examine_filter(struct findings *findings, const struct nf_rule *rule,
			   const struct services *services)
{
	for_each(service, services->items, services->count)
		if (!service->allow.count && is_about(rule, &service->key))
			report(findings, "firewall", ADVICE,
			       text("the firewall never sees the packets that %s forwards, so this rule does not apply to them: %s",
				    service_key_text(&service->key).s, rule->text),
			       text("pchlb service set %s --allow PREFIX",
				    shell_word(service_key_text(&service->key).s).s));
}

static bool has_nat(const struct services *services)
{
	for_each(service, services->items, services->count)
		if (pchlb_mode_is_nat(service->options.mode))
			return true;
	return false;
}

static void examine_rule(struct findings *findings, const struct nf_rule *rule,
			 const struct services *services, bool bridge_filters)
{
	if (filters(rule))
		examine_filter(findings, rule, services);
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
		       const struct services *services, const struct ruleset *ruleset)
{
	bool bridge_filters = has_nat(services) && is_on_filtered_bridge(&balancer->survey);

	for_each(rule, ruleset->items, ruleset->count)
		if (!rule->foreign && !rule_is_element(rule))
			examine_rule(findings, rule, services, bridge_filters);
}
