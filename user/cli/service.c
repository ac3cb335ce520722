// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/update.h"
#include "edit.h"
#include "model/placement/slots.h"

static const struct flag flags[] = {
	{ "allow", "PREFIX...", "the only clients that may use it, or 'any' (the default)", true },
	{},
};

static int parse_allow(const struct args *args, struct allow *allow)
{
	size_t given = 0;

	for_each(flag, args->flags, args->flag_count)
		given += !strcmp(flag->name, "allow");
	if (given == 1 && !strcasecmp(args_flag(args, "allow"), ALLOW_ANY))
		return 0;
	for_each(flag, args->flags, args->flag_count)
		if (!strcmp(flag->name, "allow") && allow_add(allow, flag->value))
			return fail_in("%s", "--allow");
	allow_sort(allow);
	return 0;
}

static int configure(const struct args *args, bool adding)
{
	struct allow allow __cleanup(allow_free) = {};
	struct service_options trial = {};
	int result;
	EDIT(edit);

	if (args_settings(args, &trial) || parse_allow(args, &allow))
		return EXIT_USAGE;
	result = edit_begin(&edit, args, adding);
	if (result)
		return result;
	edit.renew_sources = true;
	args_settings(args, &edit.after.options);
	if (args_flag(args, "allow")) {
		allow_free(&edit.after.allow);
		edit.after.allow = allow_copy(&allow);
	}
	if (edit_place(&edit))
		return -1;
	warn_if_tied_to_node(&edit.balancer.state->sync, &edit.after);
	return edit_commit(&edit, args);
}

static int add(const struct args *args)
{
	if (!args_flag(args, "mode"))
		return misuse("a new service needs --mode; choose %s", alternatives(mode_names).s);
	return configure(args, true);
}

static int set(const struct args *args)
{
	return configure(args, false);
}

static int del(const struct args *args)
{
	int result;
	EDIT(edit);

	result = edit_begin(&edit, args, false);
	if (result)
		return result;
	edit.remove = true;
	return edit_commit(&edit, args);
}

static int compact(const struct args *args)
{
	int result;
	EDIT(edit);

	result = edit_begin(&edit, args, false);
	if (result)
		return result;
	edit.always_report = true;
	slots_compact(&edit.after);
	return edit_commit(&edit, args);
}

#define ON_ONE_SERVICE .synopsis = "SERVICE", .min_words = 1, .max_words = 1, .changes = true

const struct command service_add_command = {
	.name = "service add",
	ON_ONE_SERVICE,
	.summary = "Add a service",
	.details = "It needs --mode. Its VIP may be a prefix. Where services nest, the longest\n"
		   "prefix wins, and then the narrowest range of ports.",
	.examples = "pchlb service add 198.18.0.1:80/tcp --mode ipip\n"
		    "pchlb service add 198.18.1.0/28:443/udp --mode ipip --quic\n"
		    "pchlb service add '[2001:db8::1]:any/udp' --mode dsr --hash source",
	.flags = flags,
	.settings = service_settings,
	.run = add,
};

const struct command service_set_command = {
	.name = "service set",
	ON_ONE_SERVICE,
	.summary = "Change a service's options",
	.details = "It also looks up again which of this host's addresses faces each backend.",
	.examples = "pchlb service set 198.18.0.1:80 --when-empty any\n"
		    "pchlb service set 198.18.0.1:80 --seed 7 --dry-run",
	.flags = flags,
	.settings = service_settings,
	.run = set,
};

const struct command service_del_command = {
	.name = "service del",
	ON_ONE_SERVICE,
	.summary = "Remove a service and its backends",
	.examples = "pchlb service del 198.18.0.1:80",
	.run = del,
};

const struct command service_compact_command = {
	.name = "service compact",
	ON_ONE_SERVICE,
	.summary = "Close the holes that removed backends left",
	.details = "Holes cost extra probes. Closing them moves flows, and it prints how many.",
	.examples = "pchlb service compact 198.18.0.1:80 --dry-run",
	.run = compact,
};
