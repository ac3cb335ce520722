// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "output.h"
#include "snapshot.h"

static const char *state_of(const struct known_flow *flow)
{
	return flow->is_client ? "persistent" : flow_state_names[flow->state];
}

/* What second-chance notes during a drain is only a guess. */
static bool is_listed(const struct known_flow *flow, const struct endpoint *backend, bool clients)
{
	struct endpoint at =
		backend ? service_endpoint(flow->service, *backend) : flow->backend->at;

	return flow->is_client == clients &&
	       (clients || flow->service->options.flows != PCHLB_FLOWS_SECOND_CHANCE) &&
	       !endpoint_compare(&at, &flow->backend->at);
}

static struct text client_text(const struct known_flow *flow)
{
	if (flow->state == PCHLB_FLOW_HALF_OPEN && !flow->client.port)
		return text("-");
	if (flow->is_client)
		return addr_text(&flow->client.addr);
	if (!pchlb_addr_is_set(&flow->client.addr))
		return text("[#%08x]:%u", flow->fingerprint, flow->client.port);
	return endpoint_text(&flow->client);
}

/* For a service on a prefix, this is the VIP that the client has called. */
static struct text service_text(const struct known_flow *flow)
{
	struct service_key key = flow->service->key;

	if (flow->vip.port) {
		key.vip = flow->vip.addr;
		key.host_bits = 0;
	}
	return service_key_text(&key);
}

/* One at a time, since there may be millions. */
static void print_json(const struct known_flow *flow, bool first)
{
	bool named = pchlb_addr_is_set(&flow->client.addr);
	json_auto_t *json =
		json_pack("{ss ss? ss? so? ss? so? ss ss sI sI}", "service",
			  service_key_text(&flow->service->key).s, "client",
			  named ? endpoint_text(&flow->client).s : NULL, "client_fingerprint",
			  flow->has_fingerprint ? text("%08x", flow->fingerprint).s : NULL,
			  "client_port", flow->client.port ? json_integer(flow->client.port) : NULL,
			  "vip", flow->vip.port ? addr_text(&flow->vip.addr).s : NULL, "port",
			  flow->vip.port ? json_integer(flow->vip.port) : NULL, "backend",
			  endpoint_text(&flow->backend->at).s, "state", state_of(flow),
			  "idle_seconds", (json_int_t)(flow->idle / SECOND), "expires_seconds",
			  (json_int_t)(flow->left / SECOND));

	fputs(first ? "\n  " : ",\n  ", stdout);
	json_print_inline(json);
}

static int run(const struct args *args)
{
	struct snapshot snapshot __cleanup(snapshot_free) = {};
	const char *only = args_flag(args, "backend");
	struct grid grid = { "llllr" };
	struct service_key key;
	struct endpoint backend;
	size_t shown = 0;
	bool clients;

	if (args_switch(args, "clients", &clients) ||
	    (args->count && service_key_parse(args->words[0], &key)) ||
	    (only && endpoint_parse(only, &backend)))
		return EXIT_USAGE;
	if (snapshot_take(&snapshot, args->count ? &key : NULL))
		return -1;
	if (args->json)
		fputs("{\"flows\": [", stdout);
	else
		grid_row(&grid, "SERVICE\tCLIENT\tBACKEND\tSTATE\tIDLE");
	for_each(flow, snapshot.flows.items, snapshot.flows.count) {
		if (!is_listed(flow, only ? &backend : NULL, clients))
			continue;
		if (args->json)
			print_json(flow, !shown++);
		else
			grid_row(&grid, "%s\t%s\t%s\t%s\t%llus", service_text(flow).s,
				 client_text(flow).s, endpoint_text(&flow->backend->at).s,
				 state_of(flow), flow->idle / SECOND);
	}
	if (args->json)
		puts(shown ? "\n]}" : "]}");
	grid_print(&grid, "");
	return 0;
}

static const struct flag flags[] = {
	{ "backend", "ADDR", "only this backend's" },
	{ "clients", NULL, "list the clients that persistence keeps, instead of flows" },
	{},
};

const struct command flows_command = {
	.name = "flows",
	.synopsis = "[SERVICE]",
	.summary = "List the flows that are tracked",
	.details =
		"Outside NAT, a handshake shows as '-'. An IPv6 flow that release 0.1 tracked shows\n"
		"a fingerprint in place of its client's address. With on-change, only flows that a\n"
		"change has moved are tracked.",
	.examples = "pchlb flows\npchlb flows 198.18.0.1:80 --backend 10.0.0.11 --json",
	.max_words = 1,
	.flags = flags,
	.run = run,
};
