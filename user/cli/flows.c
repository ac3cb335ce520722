// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "command.h"
#include "flows.h"
#include "output.h"
#include "store/flows.h"
#include "store/store.h"

#define POLL_MICROSECONDS 200000

struct snapshot {
	struct services services;
	struct known_flows flows;
};

static void snapshot_free(struct snapshot *snapshot)
{
	services_free(&snapshot->services);
	known_flows_free(&snapshot->flows);
}

/* Of one service, or of all if @key is NULL. */
static int snapshot_take(struct snapshot *snapshot, const struct service_key *key)
{
	BALANCER(balancer);

	if (balancer_open(&balancer, READ) || store_read_some(&balancer, key, &snapshot->services))
		return -1;
	balancer_unlock(&balancer);
	return flows_read(&balancer, &snapshot->services, &snapshot->flows);
}

static bool is_among(const struct known_flow *flow, const struct endpoint *backends, size_t count)
{
	for_each(at, backends, count)
		if (!endpoint_compare(at, &flow->backend->at))
			return true;
	return false;
}

int wait_for_flows(const struct service_key *key, const struct endpoint *backends, size_t count,
		   uint64_t deadline, FILE *out)
{
	for (size_t shown = SIZE_MAX;; usleep(POLL_MICROSECONDS)) {
		struct snapshot snapshot __cleanup(snapshot_free) = {};
		size_t open = 0;

		if (snapshot_take(&snapshot, key))
			return -1;
		for_each(flow, snapshot.flows.items, snapshot.flows.count)
			open += flow_is_open(flow) && is_among(flow, backends, count);
		if (open != shown)
			fprintf(out, "%zu flow%s left\n", open, plural(open));
		fflush(out);
		shown = open;
		if (!open)
			return 0;
		if (now_ns() >= deadline)
			return fail("the time is up with %zu flow%s left; the drain goes on, and "
				    "'pchlb backend down' ends them",
				    open, plural(open));
	}
}

static struct text client_text(const struct known_flow *flow)
{
	if (flow->state == PCHLB_FLOW_HALF_OPEN && !flow->client.port)
		return text("-");
	if (!pchlb_addr_is_set(&flow->client.addr))
		return text("[#%08x]:%u", flow->fingerprint, flow->client.port);
	return endpoint_text(&flow->client);
}

/* One at a time, since there may be millions. */
static void print_json(const struct known_flow *flow, bool first)
{
	bool named = pchlb_addr_is_set(&flow->client.addr);
	json_auto_t *json = json_pack(
		"{ss ss? ss? so? so? ss ss sI sI}", "service",
		service_key_text(&flow->service->key).s, "client",
		named ? endpoint_text(&flow->client).s : NULL, "client_fingerprint",
		flow->has_fingerprint ? text("%08x", flow->fingerprint).s : NULL, "client_port",
		flow->client.port ? json_integer(flow->client.port) : NULL, "port",
		flow->port ? json_integer(flow->port) : NULL, "backend",
		endpoint_text(&flow->backend->at).s, "state", flow_state_names[flow->state],
		"idle_seconds", (json_int_t)(flow->idle / SECOND), "expires_seconds",
		(json_int_t)(flow->left / SECOND));

	fputs(first ? "\n  " : ",\n  ", stdout);
	json_dumpf(json, stdout, 0);
}

static int run(const struct args *args)
{
	struct snapshot snapshot __cleanup(snapshot_free) = {};
	const char *only = args_flag(args, "backend");
	struct grid grid = { "llllr" };
	struct service_key key;
	struct endpoint backend;
	size_t shown = 0;

	if ((args->count && service_key_parse(args->words[0], &key)) ||
	    (only && endpoint_parse(only, &backend)))
		return EXIT_USAGE;
	if (snapshot_take(&snapshot, args->count ? &key : NULL))
		return -1;
	if (args->json)
		fputs("{\"flows\": [", stdout);
	else
		grid_row(&grid, "SERVICE\tCLIENT\tBACKEND\tSTATE\tIDLE");
	for_each(flow, snapshot.flows.items, snapshot.flows.count) {
		if (only && !is_among(flow, &backend, 1))
			continue;
		if (args->json)
			print_json(flow, !shown++);
		else
			grid_row(&grid, "%s\t%s\t%s\t%s\t%llus",
				 service_key_text(&flow->service->key).s, client_text(flow).s,
				 endpoint_text(&flow->backend->at).s, flow_state_names[flow->state],
				 flow->idle / SECOND);
	}
	if (args->json)
		puts(shown ? "\n]}" : "]}");
	grid_print(&grid, "");
	return 0;
}

static const struct flag flags[] = {
	{ "backend", "ADDR", "only this backend's" },
	{},
};

const struct command flows_command = {
	.name = "flows",
	.synopsis = "[SERVICE]",
	.summary = "List the flows that are tracked",
	.details =
		"Outside NAT, a handshake shows as '-'. An IPv6 flow that release 0.1 tracked shows\n"
		"a fingerprint in place of its client's address.",
	.examples = "pchlb flows\npchlb flows 198.18.0.1:80 --backend 10.0.0.11 --json",
	.max_words = 1,
	.flags = flags,
	.run = run,
};
