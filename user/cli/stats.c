// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "reasons.h"
#include "show.h"

static json_t *traffic_json(struct text address, const char *name, const struct traffic *traffic)
{
	json_t *json = json_pack("{ss ss?}", "address", address.s, "name", name);

	json_add_traffic(json, traffic);
	return json;
}

static void print_json(const struct view *view)
{
	json_t *services = json_array(), *json = json_pack("{so}", "services", services);

	for_each(service, view->services.items, view->services.count) {
		json_t *item = traffic_json(service_key_text(&service->key), service->options.name,
					    &service->traffic);
		json_t *backends = json_array();

		for_each(backend, service->backends, service->backend_count)
			json_array_append_new(backends, traffic_json(endpoint_text(&backend->at),
								     backend->options.name,
								     &backend->traffic));
		json_object_set_new(item, "backends", backends);
		json_array_append_new(services, item);
	}
	reasons_add_json(json, &view->stats);
	json_print(json);
}

static void traffic_row(struct grid *grid, const char *indent, struct text address,
			const struct traffic *traffic, bool has_replies)
{
	const struct pchlb_traffic *sent = &traffic->of[PCHLB_FROM_CLIENT];
	const struct pchlb_traffic *replies = &traffic->of[PCHLB_FROM_BACKEND];

	grid_row(grid, "%s%s\t%llu\t%llu%s", indent, address.s, sent->packets, sent->bytes,
		 has_replies ? text("\t%llu\t%llu", replies->packets, replies->bytes).s : "");
}

/* The balancer sees replies only in the NAT modes. */
static bool sees_replies(const struct service *service)
{
	return pchlb_mode_is_nat(service->options.mode);
}

static void print_text(const struct view *view)
{
	struct grid grid = { "lrrrr" };
	bool any_replies = false;

	for_each(service, view->services.items, view->services.count)
		any_replies |= sees_replies(service);
	grid_row(&grid, "SERVICE\tPACKETS\tBYTES%s", any_replies ? "\tREPLIES\tREPLY BYTES" : "");
	for_each(service, view->services.items, view->services.count) {
		traffic_row(&grid, "", service_title(service), &service->traffic,
			    sees_replies(service));
		for_each(backend, service->backends, service->backend_count)
			traffic_row(&grid, "  ", backend_title(backend), &backend->traffic,
				    sees_replies(service));
	}
	grid_print(&grid, "");
	reasons_print(&view->stats);
}

static int run(const struct args *args)
{
	return show(args, COUNTERS_ONLY, args->json ? print_json : print_text);
}

const struct command stats_command = {
	.name = "stats",
	.synopsis = "[SERVICE]",
	.summary = "Show packets and bytes, and drops by reason",
	.details = "Drops and events are those of the whole balancer.",
	.examples = "pchlb stats\npchlb stats 198.18.0.1:80 --json",
	.max_words = 1,
	.run = run,
};
