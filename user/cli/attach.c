// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/attach.h"
#include "control/open.h"
#include "difference.h"
#include "store/store.h"

static int run_attach(const struct args *args)
{
	int hook = parse_name(args_flag(args, "hook") ?: "auto", hook_names);
	struct interfaces wanted __cleanup(interfaces_free) = {};
	json_auto_t *changes = json_array();
	struct pchlb_limits limits = {};
	BALANCER(balancer);

	if (hook < 0)
		return misuse("--hook: %s", failure());
	if (args_settings(args, &limits))
		return EXIT_USAGE;
	for_each(name, args->words, args->count)
		if (interfaces_add(&wanted, *name, hook))
			return EXIT_USAGE;
	if (balancer_find(&balancer, args->dry_run ? READ : WRITE) ||
	    balancer_check_attach(&balancer, &wanted, &limits) ||
	    balancer_attach(&balancer, &wanted, &limits, change_add_interface, changes))
		return -1;
	difference_report(args, changes, NULL);
	return 0;
}

static bool is_named(const struct args *args, const struct link *link)
{
	for_each(name, args->words, args->count)
		if (if_nametoindex(*name) == link->ifindex)
			return true;
	return !args->count;
}

static int run_detach(const struct args *args)
{
	struct services services __cleanup(services_free) = {};
	struct interfaces removed __cleanup(interfaces_free) = {};
	struct plan plan __cleanup(plan_free) = {};
	json_auto_t *changes = json_array();
	const struct survey *survey;
	bool some_stay = false;
	BALANCER(balancer);

	/* Detaching is the way out of a layout that this release does not know. */
	if (balancer_find(&balancer, args->dry_run ? READ : WRITE) && !balancer.other_layout)
		return -1;
	survey = &balancer.survey;
	for_each(name, args->words, args->count) {
		const struct link *link = link_by_name(&survey->links, *name);

		if (!link)
			return -1;
		if (!survey_find(survey, link, ROLE_BALANCER) &&
		    !survey_find(survey, link, ROLE_PUNT_HANDLER))
			return fail("pchlb is not attached to %s; 'pchlb status' shows where it is",
				    link->name);
	}
	for_each(link, survey->links.items, survey->links.count) {
		bool attached = survey_find(survey, link, ROLE_BALANCER);

		if (!is_named(args, link)) {
			some_stay |= attached;
		} else if (attached || survey_find(survey, link, ROLE_PUNT_HANDLER)) {
			interfaces_add(&removed, link->name, HOOK_AUTO);
			change_add_interface(link->name, NULL, changes);
		}
	}
	if (balancer.state && !some_stay && (args->dry_run || args->json)) {
		services = store_read_all(&balancer);
		plan = plan_between(&services, &(struct services){});
	}
	if (!args->dry_run && balancer_detach(&balancer, &removed))
		return -1;
	balancer_unlock(&balancer);
	difference_report(args, changes, &plan);
	if (balancer.state && !some_stay && !args->dry_run && !args->json)
		puts("that was the last interface, so the services are gone");
	return 0;
}

static const struct flag attach_flags[] = {
	{ "hook", "auto|xdp|xdp-generic|tc",
	  "auto takes native XDP on a NIC whose driver has it, else tc" },
	{},
};

const struct command attach_command = {
	.name = "attach",
	.synopsis = "DEV...",
	.summary = "Balance the traffic that arrives on interfaces",
	.details =
		"All interfaces of a network namespace share one balancer, and the first attach\n"
		"sizes it. Attaching again with another hook keeps the services.",
	.examples = "pchlb attach eth0\n"
		    "pchlb attach eth0 eth1 --hook xdp --max-backends 500000",
	.min_words = 1,
	.max_words = MANY,
	.flags = attach_flags,
	.settings = limit_settings,
	.changes = true,
	.run = run_attach,
};

const struct command detach_command = {
	.name = "detach",
	.synopsis = "[DEV...]",
	.summary = "Stop balancing on some interfaces, or on all",
	.details = "The services go with the last interface.",
	.examples = "pchlb detach eth1\npchlb detach",
	.max_words = MANY,
	.changes = true,
	.run = run_detach,
};
