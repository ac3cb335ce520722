// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* From the rules that "ipvsadm-save -n" prints to a configuration. */
#include <search.h>

#include "config/config.h"
#include "ipvs_rule.h"

struct importing {
	const struct source *source;
	struct config *config;
	void *index; /* of struct indexed */
	size_t line;
};

struct indexed {
	struct service_key key;
	size_t position;
};

#define note(importing, format, ...) \
	warn("%s:%zu: " format, (importing)->source->name.s, (importing)->line, __VA_ARGS__)

/* IPVS writes "any port" as port 0. */
static int parse_address(const char *value, struct endpoint *endpoint)
{
	size_t len = strlen(value);

	len -= len > 2 && !strcmp(value + len - 2, ":0") && value[len - 3] != ':' ? 2 : 0;
	if (endpoint_parse(text("%.*s", (int)len, value).s, endpoint))
		return fail("%s; use 'ipvsadm-save -n', which prints numbers", failure());
	return 0;
}

static int parse_key(const struct rule *rule, struct service_key *key)
{
	struct endpoint vip;

	if (parse_address(rule->values[RULE_TCP] ?: rule->values[RULE_UDP], &vip))
		return -1;
	*key = (struct service_key){ vip.addr, vip.port, vip.port ?: UINT16_MAX,
				     rule->values[RULE_TCP] ? PCHLB_TCP : PCHLB_UDP };
	return 0;
}

static enum pchlb_hash import_hash(struct importing *importing, const struct rule *rule)
{
	const char *scheduler = rule->values[RULE_SCHEDULER] ?: "wlc";
	const char *flags = rule->values[RULE_FLAGS] ?: "";
	bool hashes = !strcasecmp(scheduler, "sh") || !strcasecmp(scheduler, "mh");

	if (!hashes)
		note(importing,
		     "scheduler %s has no equivalent; flows are hashed by weight instead",
		     quoted(scheduler).s);
	if (!hashes && *flags)
		note(importing, "scheduler flags %s have no equivalent", quoted(flags).s);
	if (rule->values[RULE_PERSISTENT]) {
		note(importing, "persistence becomes 'hash: source', which has no timeout (%s)",
		     quoted(*rule->values[RULE_PERSISTENT] ? rule->values[RULE_PERSISTENT] : "300")
			     .s);
		return PCHLB_HASH_SOURCE;
	}
	if (hashes && !strstr(flags, "-port") && !strstr(flags, "flag-2"))
		return PCHLB_HASH_SOURCE;
	return PCHLB_HASH_5_TUPLE;
}

static int import_service(struct importing *importing, const struct rule *rule,
			  const struct service_key *key)
{
	struct services *services = &importing->config->services;
	struct indexed entry = { *key, services->count };
	struct service *service;

	if (tfind(&entry, &importing->index, by_service_key))
		return fail("service %s is added twice; keep one -A line", service_key_text(key).s);
	if (!tsearch(duplicate(&entry, 1, sizeof(entry)), &importing->index, by_service_key))
		return fail("out of memory");
	service = append(services->items, services->count);
	*service = service_default();
	service->key = *key;
	service->options.hash = import_hash(importing, rule);
	return 0;
}

/* Sets the mode and the GUE port. Returns 1, after a note, for a tunnel that we do not have. */
static int import_method(struct importing *importing, const struct rule *rule,
			 struct service_options *options)
{
	const char *type = rule->values[RULE_TUN_TYPE] ?: "ipip";

	options->mode = rule->values[RULE_MASQUERADE] ? PCHLB_MODE_NAT : PCHLB_MODE_DSR;
	if (!rule->values[RULE_TUNNEL])
		return 0;
	options->mode = strcasecmp(type, "gue") ? PCHLB_MODE_IPIP : PCHLB_MODE_GUE;
	if (options->mode == PCHLB_MODE_IPIP && strcasecmp(type, "ipip") != 0) {
		note(importing, "tunnel type %s has no equivalent, so backend %s is left out",
		     quoted(type).s, quoted(rule->values[RULE_SERVER]).s);
		return 1;
	}
	if (options->mode != PCHLB_MODE_GUE || !rule->values[RULE_TUN_PORT])
		return 0;
	return setting_parse(setting_find(service_settings, "gue-port"),
			     rule->values[RULE_TUN_PORT], options);
}

static int import_backend(struct importing *importing, const struct rule *rule,
			  const struct service_key *key)
{
	struct indexed **found = tfind(key, &importing->index, by_service_key);
	struct backend backend = backend_default();
	struct service_options wanted;
	struct service *service;
	uint64_t weight;
	int result;

	if (!found)
		return fail("service %s has no -A line before this; add one",
			    service_key_text(key).s);
	if (!rule->values[RULE_SERVER])
		return fail("the rule names no real server; add -r");
	if (parse_address(rule->values[RULE_SERVER], &backend.at))
		return -1;
	if (parse_number(rule->values[RULE_WEIGHT] ?: "1", 0, INT32_MAX, &weight))
		return fail_in("%s", "weight");
	service = &importing->config->services.items[(*found)->position];
	wanted = service->options;
	result = import_method(importing, rule, &wanted);
	if (result)
		return min(result, 0);
	if (service->backend_count &&
	    settings_differ(service_settings, &wanted, &service->options)) {
		note(importing,
		     "a service has one mode and one tunnel port, and backend %s differs from "
		     "the first, so it is left out",
		     endpoint_text(&backend.at).s);
		return 0;
	}
	service->options = wanted;
	backend.options.weight = weight;
	/* IPVS too ignores the port unless it masquerades. */
	if (!pchlb_mode_is_nat(wanted.mode) || backend.at.port == key->port_min)
		backend.at.port = 0;
	if (service_check_backend(service, &backend))
		note(importing, "left out: %s", failure());
	else
		*append(service->backends, service->backend_count) = backend;
	return 0;
}

static int import_line(struct importing *importing, char *line)
{
	struct service_key key;
	struct rule rule;

	if (rule_parse(&rule, line))
		return -1;
	if (rule.make_room_for_request)
		return 0;
	if (rule.values[RULE_FWMARK] || rule.values[RULE_SCTP]) {
		note(importing, "%s service %s has no equivalent, so %s is left out",
		     rule.values[RULE_SCTP] ? "SCTP" : "firewall-mark",
		     quoted(rule.values[RULE_SCTP] ?: rule.values[RULE_FWMARK]).s,
		     rule.values[RULE_SERVER] ? quoted(rule.values[RULE_SERVER]).s : "it");
		return 0;
	}
	for (enum rule_option option = RULE_FIRST_LOST; option < RULE_OPTIONS; option++)
		if (rule.values[option] && strcmp(rule.values[option], "0") != 0)
			note(importing, "%s%s%s has no equivalent", rule_option_name(option),
			     *rule.values[option] ? " " : "",
			     *rule.values[option] ? quoted(rule.values[option]).s : "");
	if (parse_key(&rule, &key))
		return -1;
	return (rule.values[RULE_ADD_SERVICE] ? import_service : import_backend)(importing, &rule,
										 &key);
}

static int finish_service(struct service *service)
{
	struct text name = service_key_text(&service->key);
	uint64_t heaviest = 0;

	if (service->options.mode == MODE_UNSET) {
		warn("service %s has no backend to take its mode from, so it gets dsr", name.s);
		service->options.mode = PCHLB_MODE_DSR;
	}
	for_each(backend, service->backends, service->backend_count)
		heaviest = max(heaviest, backend->options.weight);
	if (heaviest > MAX_WEIGHT) {
		warn("the weights of service %s pass %d, so they are scaled down", name.s,
		     MAX_WEIGHT);
		for_each(backend, service->backends, service->backend_count)
			backend->options.weight =
				DIV_ROUND_UP(backend->options.weight * 1000ULL, heaviest);
	}
	return service_sort(service) || service_check(service) ? fail_in("service %s", name.s) : 0;
}

static int finish(struct config *config)
{
	uint64_t backends = 0, slots = 0;

	for_each(service, config->services.items, config->services.count) {
		if (finish_service(service))
			return -1;
		backends += service->backend_count;
		slots += service_weight(service);
	}
	if (slots > MAX_SLOTS)
		return fail("the weights add up to more than %u slots; lower them", MAX_SLOTS);
	services_sort(&config->services);
	config->limits = limits_beyond_default(
		(struct pchlb_limits){ config->services.count, backends, slots });
	return 0;
}

int config_import(struct config *config, const struct source *source)
{
	char *copy __free = duplicate(source->text, source->size + 1, 1);
	struct importing importing = { source, config };
	char *rest = copy;
	int result = 0;

	while (rest && !result) {
		importing.line++;
		if (import_line(&importing, strsep(&rest, "\n")))
			result = fail_at(source, importing.line, "%s", failure());
	}
	tdestroy(importing.index, free);
	if (result)
		return -1;
	if (!config->services.count)
		return fail("%s: there is no TCP or UDP service to import; give the output of "
			    "'ipvsadm-save -n'",
			    source->name.s);
	return finish(config) ? fail_in("%s", source->name.s) : 0;
}
