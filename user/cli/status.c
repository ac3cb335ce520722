// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "config/allow.h"
#include "model/placement/fingerprint.h"
#include "model/placement/history.h"
#include "model/placement/slots.h"
#include "model/placement/table.h"
#include "output.h"
#include "show.h"

#define RECENT_MS MINUTE
#define SAMPLE_MS 250
#define HEADING_SETTINGS 4 /* the first so many are shown even at their defaults */

static const char *const pool_names[] = {
	[PCHLB_POOL_ORDINARY] = "ordinary",
	[PCHLB_POOL_BACKUP] = "backup",
	[PCHLB_POOL_ANY] = "any",
	[PCHLB_POOL_EMPTY] = "empty",
};

static const char *const pool_notes[] = {
	[PCHLB_POOL_ORDINARY] = "",
	[PCHLB_POOL_BACKUP] = "; on its backups",
	[PCHLB_POOL_ANY] = "; no backend available, using any",
	[PCHLB_POOL_EMPTY] = "; no backend available",
};

/* Of the backends that are there now, so that their shares add up to 1. */
static uint64_t packets_of_backends(const struct service *service)
{
	uint64_t packets = 0;

	for_each(backend, service->backends, service->backend_count)
		packets += backend->recent_packets;
	return packets;
}

static double measured_share(const struct backend *backend, uint64_t packets)
{
	return (double)backend->recent_packets / (double)packets;
}

static bool is_settled(const struct service *service)
{
	return !service->history.count && service->history.tracked_share == 0;
}

static json_t *connections_json(const struct service *service, uint64_t connections)
{
	return service_records_flows(service) ? json_integer((json_int_t)connections) : json_null();
}

static bool is_unchecked(const struct backend *backend)
{
	return backend->health.cause.kind == CAUSE_NOT_RUN;
}

/* Why it fails its checks, is cut off or goes unchecked. It is empty for any other backend. */
static struct text reason_text(const struct service *service, const struct backend *backend)
{
	const struct backend_health *health = &backend->health;
	const struct check *check = check_of(service, health->cause.check);

	if (!health->failing && !health->cut_off && !is_unchecked(backend))
		return (struct text){};
	if (service->check_count < 2 || !health->cause.kind)
		return cause_text(health->cause, check);
	return text("check %u (%s): %s", health->cause.check + 1U,
		    setting_text(check_settings, check).s, cause_text(health->cause, check).s);
}

static json_t *backend_json(const struct service *service, const struct backend *backend,
			    double expected, uint64_t packets)
{
	json_t *json = json_pack("{ss}", "address", endpoint_text(&backend->at).s);
	struct text reason = reason_text(service, backend);

	json_add_settings(json, backend_settings, &backend->options);
	json_object_set_new(json, "connections", connections_json(service, backend->connections));
	json_object_set_new(json, "departed", json_boolean(backend->health.departed_at));
	json_object_set_new(json, "available", json_boolean(backend_is_available(backend)));
	json_object_set_new(json, "failing", json_boolean(backend->health.failing));
	json_object_set_new(json, "draining", json_boolean(backend_state(backend) == STATE_DRAIN));
	json_object_set_new(json, "reason", reason.s[0] ? json_text(reason.s) : json_null());
	json_object_set_new(json, "since",
			    reason.s[0] && backend->health.since ?
				    json_integer(backend->health.since) :
				    json_null());
	json_object_set_new(json, "silent", json_boolean(backend->silent));
	json_object_set_new(json, "set_by_command", json_boolean(backend->health.by_command));
	json_object_set_new(json, "refusing", json_boolean(backend->refusing));
	json_object_set_new(json, "ports_used_share", json_real(backend->port_load));
	json_object_set_new(json, "slow_start_shed", json_integer(backend->health.ramp));
	json_object_set_new(json, "load_shed", json_integer(backend->health.load_shed));
	json_object_set_new(json, "cut_off", json_boolean(backend->health.cut_off));
	json_object_set_new(json, "expected_share", json_real(expected));
	json_object_set_new(json, "measured_share",
			    packets ? json_real(measured_share(backend, packets)) : json_null());
	json_add_traffic(json, &backend->traffic);
	return json;
}

static json_t *service_json(const struct service *service)
{
	json_t *json = json_pack("{ss}", "address", service_key_text(&service->key).s);
	double *expected __free = expected_shares(service);
	uint64_t packets = packets_of_backends(service);
	json_t *backends = json_array();

	json_object_set_new(json, "addresses", json_addresses(service));
	json_add_settings(json, service_settings, &service->options);
	json_object_set_new(json, "connections",
			    connections_json(service, service_connections(service)));
	json_object_update_new(json,
			       json_pack("{si si si ss ss}", "slots", service->slots[false].count,
					 "holes", slots_holes(&service->slots[false]),
					 "backup_slots", service->slots[true].count, "pool",
					 pool_names[service_pool(service)], "fingerprint",
					 fingerprint_text(service_fingerprint(service)).s));
	json_object_set_new(json, "allow",
			    service->allow.count ? allow_json(&service->allow, NULL) : json_null());
	json_object_set_new(json, "silent", json_boolean(service->silent));
	json_object_set_new(json, "settled", json_boolean(is_settled(service)));
	json_object_set_new(json, "tracked_share", json_real(tracked_share(service)));
	json_add_traffic(json, &service->traffic);
	for (uint32_t i = 0; i < service->backend_count; i++)
		json_array_append_new(backends, backend_json(service, &service->backends[i],
							     expected[i], packets));
	json_object_set_new(json, "backends", backends);
	return json;
}

static json_t *nat_json(const struct nat_load *load)
{
	static const char *const names[] = { NULL, "evicted", "dropped" };

	if (!load->limit)
		return json_null();
	return json_pack("{si sf ss? ss?}", "needed", load->needed, "used_share",
			 nat_table_load(load), "table_shortage",
			 names[load->shortages[PCHLB_NAT_ENTRY]], "port_shortage",
			 names[load->shortages[PCHLB_NAT_PORT]]);
}

static void print_json(const struct view *view)
{
	json_t *json = json_object(), *limits = json_object();
	json_t *services = json_array();

	for_each(service, view->services.items, view->services.count)
		json_array_append_new(services, service_json(service));
	json_add_settings(limits, limit_settings, &view->limits);
	json_object_set_new(json, "interfaces", json_interfaces(&view->interfaces));
	if (view->whole)
		json_object_set_new(
			json, "fingerprint",
			json_string(fingerprint_text(services_fingerprint(&view->services)).s));
	json_object_set_new(json, "withdrawn", json_boolean(view->withdrawn));
	json_object_set_new(json, "unchecked", json_boolean(view->daemon.is_absent));
	json_object_set_new(json, "limits", limits);
	json_object_set_new(json, "usage",
			    json_pack("{sI sI sI}", "services", view->usage.services, "backends",
				      view->usage.backends, "slots", view->usage.slots));
	json_object_set_new(json, "nat", nat_json(&view->nat));
	json_object_set_new(json, "services", services);
	json_print(json);
}

static void print_heading(const struct service *service)
{
	const struct service plain = service_default();
	const struct slots *slots = &service->slots[false];
	uint32_t holes = slots_holes(slots);

	printf("%s ", service_title(service).s);
	for_each_setting(setting, service_settings)
		if (setting < service_settings + HEADING_SETTINGS ||
		    (setting->type != OPTION_SYMBOL &&
		     setting_differs(setting, &service->options, &plain.options)))
			printf(" %s %s,", setting->name,
			       setting->type == OPTION_SEED ?
				       "set" :
				       setting_text(setting, &service->options).s);
	printf(" %u slot%s", slots->count, plural(slots->count));
	if (holes)
		printf(" (%u hole%s)", holes, plural(holes));
	printf("%s\n", pool_notes[service_pool(service)]);
}

static void print_addresses(const struct service_keys *others)
{
	for_each(key, others->items, others->count)
		printf("%s %s", key == others->items ? "  Also on" : ",", service_key_text(key).s);
	if (others->count)
		puts(".");
}

static void print_allow(const struct allow *allow)
{
	const uint32_t shown = min(allow->count, 4);

	if (!shown)
		return;
	fputs("  Allows only", stdout);
	for_each(prefix, allow->prefixes, shown)
		printf("%s %s", prefix == allow->prefixes ? "" : ",", prefix_text(prefix).s);
	if (allow->count > shown)
		printf(" and %u more", allow->count - shown);
	puts(".");
}

static void print_tracking(const struct service *service)
{
	const struct history *history = &service->history;
	uint64_t until = history->count ? history->pasts[history->count - 1].until.ms : 0;
	uint64_t seconds = DIV_ROUND_UP(until - min(until, wall_ms()), SECOND);

	if (service->options.flows != PCHLB_FLOWS_ON_CHANGE)
		return;
	if (service->options.persistence)
		puts("  Every flow is tracked, because the service has persistence.");
	else if (is_settled(service))
		puts("  Settled: no flow is tracked.");
	else if (seconds)
		printf("  Tracking %s of the traffic, for at least %s more.\n",
		       percent_text(tracked_share(service)).s, duration_text(seconds * SECOND).s);
	else
		printf("  Tracking %s of the traffic, until the moved flows have ended.\n",
		       percent_text(tracked_share(service)).s);
}

static void print_silence(const struct service *service)
{
	bool any = false;

	for_each(backend, service->backends, service->backend_count)
		any |= backend->silent && !backend->refusing;
	if (any)
		puts("  A silent backend gets SYNs and completes no connection; run 'pchlb doctor'.");
	if (service->silent)
		puts("  The service is silent: it gets SYNs and almost nothing else.\n"
		     "  Either no backend can answer its clients, or the SYNs are a flood.");
}

static void print_health(const struct service *service, const struct backend *backend)
{
	const struct backend_health *health = &backend->health;
	struct text reason = reason_text(service, backend);
	uint64_t now = wall_ms() / SECOND;

	if (!reason.s[0])
		return;
	printf("  %s has been %s", endpoint_text(&backend->at).s,
	       health->failing ? "failing" :
	       health->cut_off ? "cut off" :
				 "unchecked");
	if (health->since)
		printf(" for %s", duration_text((now - min(now, health->since)) * SECOND).s);
	printf("%s: %s.\n", health->failing && backend_is_alive(backend) ? ", and drains" : "",
	       reason.s);
}

static void print_backend_notes(const struct service *service)
{
	for_each(backend, service->backends, service->backend_count) {
		print_health(service, backend);
		if (backend->health.by_command && service->check_count)
			printf("  A command has set %s to %s, which lasts until 'pchlb backend up'.\n",
			       endpoint_text(&backend->at).s, state_names[backend->options.state]);
		if (backend->health.departed_at)
			printf("  %s is no longer an address of %s, so it drains and then leaves.\n",
			       endpoint_text(&backend->at).s, backend->options.host);
		if (backend->refusing)
			printf("  %s refuses connections, so they are tried on the other backends.\n",
			       endpoint_text(&backend->at).s);
		if (backend->port_load >= NEARLY_FULL)
			printf("  The source ports towards %s are nearly full: %s are in use.\n",
			       endpoint_text(&backend->at).s, percent_text(backend->port_load).s);
	}
}

static void print_nat_load(const struct nat_load *load)
{
	static const char *const subjects[] = {
		[PCHLB_NAT_ENTRY] = "the NAT table was",
		[PCHLB_NAT_PORT] = "the source ports towards a backend were",
	};

	if (nat_table_load(load) >= NEARLY_FULL)
		printf("the NAT table is nearly full: flows need %u of its %u entries\n",
		       load->needed, load->limit);
	for (int i = 0; i < PCHLB_NAT_RESOURCES; i++)
		if (load->shortages[i])
			printf("%s full in the last %d minutes, so %s; run 'pchlb doctor'\n",
			       subjects[i], SHORTAGE_MINUTES, shortage_effects[load->shortages[i]]);
}

static void print_service(const struct service *service)
{
	double *expected __free = expected_shares(service);
	uint64_t packets = packets_of_backends(service);
	struct grid grid = { "llrrrrrr" };

	print_heading(service);
	print_addresses(&service->others);
	print_allow(&service->allow);
	print_tracking(service);
	if (service->backend_count)
		grid_row(&grid,
			 "BACKEND\tSTATE\tWEIGHT\tSHED\tEXPECTED\tMEASURED\tPACKETS\tCONNECTIONS");
	for (uint32_t i = 0; i < service->backend_count; i++) {
		const struct backend *backend = &service->backends[i];

		grid_row(
			&grid, "%s\t%s%s%s\t%u\t%u%%\t%s\t%s\t%llu\t%s%s", backend_title(backend).s,
			backend_state_name(backend), backend->options.backup ? ", backup" : "",
			backend->refusing ? ", refusing" :
			backend->silent	  ? ", silent" :
					    "",
			backend->options.weight, backend_shed(backend), percent_text(expected[i]).s,
			packets ? percent_text(measured_share(backend, packets)).s : "-",
			backend->traffic.of[PCHLB_FROM_CLIENT].packets,
			connections_text(service, backend->connections).s,
			backend->options.max_connections ?
				text(" of %u", backend->options.max_connections).s :
				"");
	}
	grid_print(&grid, "  ");
	print_silence(service);
	print_backend_notes(service);
}

static void print_text(const struct view *view)
{
	if (view->whole) {
		fputs("interfaces ", stdout);
		for_each(interface, view->interfaces.items, view->interfaces.count)
			printf(" %s (%s)", plain_or_quoted(interface->name).s,
			       hook_names[interface->hook]);
		printf("\nfingerprint %s\n",
		       fingerprint_text(services_fingerprint(&view->services)).s);
	}
	if (view->withdrawn)
		puts("withdrawn: no VIP is announced until 'pchlb announce'");
	if (view->daemon.is_absent)
		printf("%s; the states below are not being checked\n",
		       absence_text(&view->daemon).s);
	print_nat_load(&view->nat);
	if (!view->services.count)
		puts("\nno services; add one with 'pchlb service add'");
	for_each(service, view->services.items, view->services.count) {
		if (view->whole)
			putchar('\n');
		print_service(service);
	}
}

/* Whether its packets since its last change go back too far to tell how they are shared now. */
static bool is_stale(const struct service *service)
{
	return wall_ms() > service->options.changed_at * SECOND + RECENT_MS &&
	       packets_of_backends(service);
}

static void take_gains(struct service *service, const struct service *later)
{
	for_each(backend, service->backends, service->backend_count) {
		const struct backend *same = later ? service_backend(later, &backend->at) : NULL;
		uint64_t was = backend->traffic.of[PCHLB_FROM_CLIENT].packets;

		backend->recent_packets =
			same ? max(same->traffic.of[PCHLB_FROM_CLIENT].packets, was) - was : 0;
	}
}

static int sample_stale_shares(struct view *view, const struct args *args)
{
	struct view later __cleanup(view_free) = {};
	bool has_sample = false;

	for_each(service, view->services.items, view->services.count) {
		if (!is_stale(service))
			continue;
		if (!has_sample)
			usleep(SAMPLE_MS * 1000);
		if (!has_sample && view_take(&later, args, COUNTERS_ONLY))
			return -1;
		has_sample = true;
		take_gains(service, services_find(&later.services, &service->key));
	}
	return 0;
}

static int run(const struct args *args)
{
	struct view view __cleanup(view_free) = {};
	int result = view_take(&view, args, WITH_NAT_LOAD) ?: sample_stale_shares(&view, args);

	if (!result)
		(args->json ? print_json : print_text)(&view);
	return result;
}

const struct command status_command = {
	.name = "status",
	.synopsis = "[SERVICE]",
	.summary = "Show the services and their backends (the default)",
	.details =
		"EXPECTED is a backend's share of new flows by the hash. MEASURED is its share of\n"
		"the packets since the service last changed, or if that is over a minute ago, of\n"
		"those in a quarter of a second now. A backend or service is silent if it gets\n"
		"SYNs and almost nothing else.",
	.examples = "pchlb\npchlb status 198.18.0.1:80 --json",
	.max_words = 1,
	.run = run,
};
