// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "control/agent.h"
#include "control/open.h"
#include "control/upgrade.h"
#include "output.h"

static int upgrade_balancer(const struct args *args, struct pchlb_limits *limits, bool *found)
{
	BALANCER(balancer);

	if (balancer_find(&balancer, args->dry_run ? READ : WRITE))
		return -1;
	*found = balancer.state;
	if (!balancer.state)
		return 0;
	*limits = limits_complete(*limits, &balancer.state->limits);
	if (upgrade_check(&balancer, limits))
		return -1;
	return args->dry_run ? 0 : balancer_upgrade(&balancer, limits);
}

static int upgrade_agent(const struct args *args, bool *found)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	AGENT(agent);

	if (agent_find(&agent, !args->dry_run))
		return -1;
	*found = agent.state;
	if (!agent.state)
		return 0;
	if (agent_read(&agent, &config))
		return -1;
	return args->dry_run ? 0 : agent_attach(&agent, &config);
}

static void report(const struct args *args, const struct pchlb_limits *limits, bool agent)
{
	const char *verb = args->dry_run ? "would upgrade" : "upgraded";
	json_t *sizes = limits ? json_object() : NULL;

	if (args->json) {
		if (limits)
			json_add_settings(sizes, limit_settings, limits);
		json_print(json_pack("{sb sb sb so*}", "dry_run", args->dry_run, "balancer",
				     !!limits, "agent", agent, "limits", sizes));
		return;
	}
	json_decref(sizes);
	if (limits) {
		printf("%s the balancer:", verb);
		for_each_setting(setting, limit_settings)
			printf(" %s %s%c", setting->name, setting_text(setting, limits).s,
			       setting[1].name ? ',' : '\n');
	}
	if (agent)
		printf("%s the agent\n", verb);
}

static int run(const struct args *args)
{
	struct pchlb_limits limits = {};
	bool balancer, agent;

	if (args_settings(args, &limits))
		return EXIT_USAGE;
	if (upgrade_balancer(args, &limits, &balancer) || upgrade_agent(args, &agent))
		return -1;
	if (!balancer && !agent)
		return fail(NOTHING_ATTACHED);
	report(args, balancer ? &limits : NULL, agent);
	return 0;
}

const struct command upgrade_command = {
	.name = "upgrade",
	.summary = "Swap in this release's programs, or change capacities",
	.details = "It keeps services, counters and flows, and loses no packet. It upgrades the\n"
		   "balancer and the agent, whichever are attached. Capacities not given stay as\n"
		   "they are. --max-nat-flows can fall only while no NAT flow is established.",
	.examples = "pchlb upgrade\npchlb upgrade --max-flows 8000000",
	.settings = limit_settings,
	.changes = true,
	.run = run,
};
