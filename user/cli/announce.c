// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "control/announce.h"
#include "control/open.h"
#include "control/reconcile.h"
#include "output.h"

static int set_withdrawn(const struct args *args, bool withdrawn)
{
	BALANCER(balancer);

	if (balancer_open(&balancer, args->dry_run ? READ : WRITE))
		return -1;
	if (!balancer.state->route_table && withdrawn)
		warn("this node has no 'route-table', so only 'pchlb ready' tells that it is withdrawn");
	if (!args->dry_run) {
		if (reconcile(&balancer))
			return -1;
		balancer.state->withdrawn = withdrawn;
		if (announce_vips(&balancer, NULL))
			return -1;
	}
	if (args->json)
		json_print(json_pack("{sb sb}", "dry_run", args->dry_run, "withdrawn", withdrawn));
	else if (args->dry_run && !balancer.state->route_table)
		printf("would %s this node\n", args->command->name);
	else if (args->dry_run)
		printf("would %s the VIPs in table %u\n", args->command->name,
		       balancer.state->route_table);
	return 0;
}

static int run_withdraw(const struct args *args)
{
	return set_withdrawn(args, true);
}

static int run_announce(const struct args *args)
{
	return set_withdrawn(args, false);
}

const struct command withdraw_command = {
	.name = "withdraw",
	.summary = "Take this node's VIP routes away, for maintenance",
	.details =
		"It goes on forwarding what still arrives, and stays withdrawn until 'announce'.\n"
		"Meanwhile 'pchlb ready' fails, so a VRRP master that tracks it steps down.",
	.examples = "pchlb withdraw",
	.changes = true,
	.run = run_withdraw,
};

const struct command announce_command = {
	.name = "announce",
	.summary = "Put this node's VIP routes back",
	.examples = "pchlb announce",
	.changes = true,
	.run = run_announce,
};
