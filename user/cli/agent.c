// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "control/agent.h"
#include "difference.h"
#include "reasons.h"
#include "store/core/clock.h"

#define POLL_MICROSECONDS 50000

static int parse_config(const struct args *args, struct agent_config *config)
{
	for_each(flag, args->flags, args->flag_count) {
		if (!strcmp(flag->name, "vip") &&
		    vips_parse(flag->value, append(config->vips, config->vip_count)))
			return misuse("--vip: %s", failure());
		if (!strcmp(flag->name, "from") &&
		    prefix_parse(flag->value, append(config->sources, config->source_count)))
			return misuse("--from: %s", failure());
	}
	if (!config->vip_count)
		return misuse("the agent needs --vip, the addresses that this backend serves");
	config->options.gue_port = PCHLB_GUE_PORT;
	if (args_settings(args, &config->options))
		return EXIT_USAGE;
	if (!config->source_count && !config->options.prepare)
		return misuse("the agent needs --from, the prefixes that the balancers send from; "
			      "for dsr, --prepare alone will do");
	return 0;
}

static int attach(const struct args *args, struct agent *agent, const struct agent_config *config)
{
	json_auto_t *changes = json_array();

	if (args->dry_run ? agent_check(agent, config) : agent_attach(agent, config))
		return -1;
	for_each(interface, config->interfaces.items, config->interfaces.count)
		change_add_interface(interface->name, hook_names[HOOK_TC], changes);
	difference_report(args, changes, NULL);
	return 0;
}

static int run_attach(const struct args *args)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	AGENT(agent);

	if (parse_config(args, &config))
		return EXIT_USAGE;
	if (interfaces_add(&config.interfaces, args->words[0], HOOK_TC) ||
	    agent_find(&agent, !args->dry_run))
		return -1;
	return attach(args, &agent, &config);
}

/* At boot, a driver may still be loading, or a bond or a VLAN may not have been made yet. */
static void wait_for(const struct interfaces *interfaces, uint64_t duration)
{
	uint64_t deadline = now_ns() + duration * NS_PER_MS;

	for_each(interface, interfaces->items, interfaces->count)
		while (!if_nametoindex(interface->name) && now_ns() < deadline)
			usleep(POLL_MICROSECONDS);
}

static void warn_of_unlisted(const struct survey *survey, const struct interfaces *listed)
{
	for_each(link, survey->links.items, survey->links.count) {
		bool found = false;

		if (!survey_find(survey, link, ROLE_AGENT))
			continue;
		for_each(interface, listed->items, listed->count)
			found |= if_nametoindex(interface->name) == link->ifindex;
		if (!found)
			warn("%s is not in the file, and keeps the agent until 'pchlb agent detach'",
			     link->name);
	}
}

static int run_apply(const struct args *args)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	struct source source __cleanup(source_free) = {};
	uint64_t wait;
	AGENT(agent);

	if (parse_duration(args_flag(args, "wait") ?: "0", 0, HOUR, &wait))
		return misuse("--wait: %s", failure());
	if (source_read(&source, args->words[0]) || agent_config_parse(&config, &source))
		return -1;
	wait_for(&config.interfaces, wait);
	if (agent_find(&agent, !args->dry_run) || agent_check(&agent, &config))
		return -1;
	warn_of_unlisted(&agent.survey, &config.interfaces);
	if (!agent_is_as(&agent, &config))
		return attach(args, &agent, &config);
	if (!args->dry_run && agent_note_addresses(&agent))
		return -1;
	difference_report(args, NULL, NULL);
	return 0;
}

static int run_detach(const struct args *args)
{
	json_auto_t *changes = json_array();
	AGENT(agent);

	if (agent_find(&agent, !args->dry_run) || (!args->dry_run && agent_detach(&agent)))
		return -1;
	for_each(link, agent.survey.links.items, agent.survey.links.count)
		if (survey_find(&agent.survey, link, ROLE_AGENT))
			change_add_interface(link->name, NULL, changes);
	difference_report(args, changes, NULL);
	return 0;
}

static void print_list(const char *label, const json_t *json, const char *key)
{
	json_t *item;
	size_t i;

	printf("%-11s%s", label, json_array_size(json_object_get(json, key)) ? "" : " none");
	json_array_foreach(json_object_get(json, key), i, item)
		printf(" %s",
		       plain_or_quoted(json_string_value(json_object_get(item, "name") ?: item)).s);
	putchar('\n');
}

static int run_status(const struct args *args)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	json_t *interfaces = json_array(), *vips = json_array(), *from = json_array();
	json_auto_t *json =
		json_pack("{so so so}", "interfaces", interfaces, "vips", vips, "from", from);
	struct pchlb_stats stats;
	AGENT(agent);

	if (agent_find(&agent, false) || agent_read(&agent, &config) ||
	    stats_read(&agent.maps, &stats))
		return -1;
	for_each(link, agent.survey.links.items, agent.survey.links.count)
		if (survey_find(&agent.survey, link, ROLE_AGENT))
			json_array_append_new(interfaces, json_interface(link->name, HOOK_TC));
	agent_close(&agent);
	for_each(vip, config.vips, config.vip_count)
		json_array_append_new(vips, json_string(vips_text(vip).s));
	for_each(source, config.sources, config.source_count)
		json_array_append_new(from, json_string(prefix_text(source).s));
	if (args->json) {
		json_add_settings(json, agent_settings, &config.options);
		reasons_add_json(json, &stats);
		json_write(json, stdout);
		return 0;
	}
	print_list("interfaces", json, "interfaces");
	print_list("VIPs", json, "vips");
	print_list("from", json, "from");
	for_each_setting(setting, agent_settings)
		printf("%-11s %s\n", setting->name, setting_text(setting, &config.options).s);
	reasons_print(&stats);
	return 0;
}

static const struct flag attach_flags[] = {
	{ "vip", "ADDR", "unwrap packets to these addresses or prefixes", .list = true },
	{ "from", "PREFIX", "when the tunnel comes from these", .list = true },
	{},
};

const struct command agent_attach_command = {
	.name = "agent attach",
	.synopsis = "DEV --vip ADDR... [--from PREFIX...]",
	.summary = "On a backend, take the tunnel off the balancers' packets",
	.details =
		"It needs no tunnel driver. Without --from it accepts no tunnel, which suits dsr.\n"
		"Attaching again replaces the VIPs and all options, on all of its interfaces.",
	.examples = "pchlb agent attach eth0 --vip 198.18.0.1 --from 10.0.0.0/29 --prepare\n"
		    "pchlb agent attach eth0 --vip 198.18.0.1 --prepare    # for dsr",
	.min_words = 1,
	.max_words = 1,
	.flags = attach_flags,
	.settings = agent_settings,
	.changes = true,
	.run = run_attach,
};

static const struct flag apply_flags[] = {
	{ "wait", "TIME", "wait so long for interfaces that do not exist yet" },
	{},
};

const struct command agent_apply_command = {
	.name = "agent apply",
	.synopsis = "FILE",
	.summary = "Make the agent what a file says",
	.details = "The file has 'version: 1', the lists 'interfaces', 'vips' and 'from', and the\n"
		   "other options of 'agent attach'. pchlb-agent.service runs this at boot.",
	.examples = "pchlb agent apply pchlb-agent.yaml --dry-run",
	.min_words = 1,
	.max_words = 1,
	.flags = apply_flags,
	.changes = true,
	.run = run_apply,
};

const struct command agent_status_command = {
	.name = "agent status",
	.summary = "Show the agent's settings and counters",
	.examples = "pchlb agent status --json",
	.run = run_status,
};

const struct command agent_detach_command = {
	.name = "agent detach",
	.summary = "Remove the agent, and undo what it prepared",
	.examples = "pchlb agent detach",
	.changes = true,
	.run = run_detach,
};
