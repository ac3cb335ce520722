// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "ipvs.h"
#include "ipvs_listing.h"

#define DEFAULT_PERSISTENCE "360" /* seconds; what ipvsadm gives a bare -p */

/* IPVS writes "any port" as port 0. */
static int parse_address(const char *value, struct endpoint *endpoint)
{
	size_t len = strlen(value);

	len -= len > 2 && !strcmp(value + len - 2, ":0") && value[len - 3] != ':' ? 2 : 0;
	if (endpoint_parse(text("%.*s", (int)len, value).s, endpoint))
		return fail("%s; use 'ipvsadm-save -n', which prints numbers", failure());
	return 0;
}

static int import_service(struct site *site, const struct rule *rule, const struct service_key *key)
{
	const char *flags = rule->values[RULE_FLAGS] ?: "", *mask = rule->values[RULE_NETMASK];
	const char *timeout = rule->values[RULE_PERSISTENT] ?: "0";
	struct scheduling scheduling = { rule->values[RULE_SCHEDULER] ?: "wlc",
					 strstr(flags, "-port") || strstr(flags, "flag-2") };
	struct service *service;

	if (site_find(site, key))
		return fail("service %s is added twice; keep one", service_key_text(key).s);
	if (parse_number(*timeout ? timeout : DEFAULT_PERSISTENCE, 0, UINT32_MAX,
			 &scheduling.persistence))
		return fail_in("%s", "persistence");
	service = site_add_service(site, key);
	if (!service)
		return -1;
	site_schedule(site, service, &scheduling);
	if (*flags && !scheduler_hashes(scheduling.scheduler))
		note(site, "scheduler flags %s have no equivalent", quoted(flags).s);
	if (mask && site_set_netmask(service, mask))
		note(site, "%s, so it is ignored", failure());
	return 0;
}

static uint8_t mode_of(const struct rule *rule)
{
	if (rule->values[RULE_TUNNEL])
		return PCHLB_MODE_IPIP;
	if (rule->values[RULE_FULLNAT])
		return PCHLB_MODE_FULLNAT;
	if (rule->values[RULE_MASQUERADE])
		return PCHLB_MODE_NAT;
	return rule->is_local ? MODE_UNSET : PCHLB_MODE_DSR;
}

static int import_backend(struct site *site, const struct rule *rule, const struct service_key *key)
{
	struct method method = { mode_of(rule), rule->values[RULE_TUN_TYPE],
				 rule->values[RULE_TUN_PORT] };
	struct service *service = site_find(site, key);
	struct backend backend = backend_default();
	uint64_t weight, limit;

	if (!service)
		return fail("service %s has no -A line before this; add one",
			    service_key_text(key).s);
	if (!rule->values[RULE_SERVER])
		return fail("the rule names no real server; add -r");
	if (parse_address(rule->values[RULE_SERVER], &backend.at))
		return -1;
	if (parse_number(rule->values[RULE_WEIGHT] ?: "1", 0, INT32_MAX, &weight))
		return fail_in("%s", "weight");
	if (parse_number(rule->values[RULE_UPPER] ?: "0", 0, INT32_MAX, &limit))
		return fail_in("%s", "upper threshold");
	backend.options.weight = weight;
	backend.options.max_connections = min(limit, MAX_FLOWS);
	return site_add_backend(site, service, backend, &method) < 0 ? -1 : 0;
}

static void note_lost_options(struct site *site, const struct rule *rule)
{
	for (enum rule_option option = 0; option < RULE_OPTIONS; option++) {
		const char *value = rule->values[option];

		if (rule->overridden[option])
			note(site, "%s is given twice, so %s is left out; write a rule for each",
			     rule_option_name(option), quoted(rule->overridden[option]).s);
		if (option >= RULE_FIRST_LOST && value && strcmp(value, "0") != 0)
			note(site, "%s%s%s has no equivalent", rule_option_name(option),
			     *value ? " " : "", *value ? quoted(value).s : "");
	}
}

static int import_addition(struct site *site, const struct rule *rule)
{
	const char *const *values = rule->values;
	struct service_key key;
	struct endpoint vip;

	if (values[RULE_FWMARK] || values[RULE_SCTP]) {
		note(site, "%s service %s has no equivalent, so %s is left out",
		     values[RULE_SCTP] ? "SCTP" : "firewall-mark",
		     quoted(values[RULE_SCTP] ?: values[RULE_FWMARK]).s,
		     values[RULE_SERVER] ? quoted(values[RULE_SERVER]).s : "it");
		return 0;
	}
	if (parse_address(values[RULE_TCP] ?: values[RULE_UDP], &vip))
		return -1;
	key = ipvs_key(&vip, values[RULE_TCP] ? PCHLB_TCP : PCHLB_UDP);
	return (values[RULE_ADD_SERVICE] ? import_service : import_backend)(site, rule, &key);
}

static int import_timeouts(struct site *site, const struct rule *rule)
{
	if (strcmp(rule->timeouts[TIMEOUT_TCP_FIN], "0") != 0)
		note(site, "the timeout of --set for closing TCP connections has no equivalent");
	if (site_set_idle(&site->tcp_idle, rule->timeouts[TIMEOUT_TCP]))
		return -1;
	return site_set_idle(&site->udp_idle, rule->timeouts[TIMEOUT_UDP]);
}

static int import_rule(struct site *site, const struct rule *rule)
{
	note_lost_options(site, rule);
	if (rule->values[RULE_CLEAR]) {
		if (site->config->services.count)
			note(site, "--clear removes the services above it, so they are left out");
		site_clear(site);
	}
	if (rule->values[RULE_SET] && import_timeouts(site, rule))
		return -1;
	if (rule->values[RULE_ADD_SERVICE] || rule->values[RULE_ADD_SERVER])
		return import_addition(site, rule);
	return 0;
}

int ipvs_import(struct site *site, char *text, bool is_listing)
{
	struct listing listing = {};

	while (text) {
		char *line = strsep(&text, "\n");
		struct rule rule;

		site->at.line++;
		if ((is_listing ? listing_parse(&listing, site, &rule, line) :
				  rule_parse(&rule, line)) ||
		    import_rule(site, &rule))
			return fail_at_place(site->at, "%s", failure());
		if (!text && (rule.values[RULE_ADD_SERVICE] || rule.values[RULE_ADD_SERVER]))
			note(site, "the last line has no line end; see whether it was cut short");
	}
	return 0;
}
