// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "announce.h"
#include "apply.h"
#include "egress.h"
#include "update.h"

static int check_fits(const struct balancer *balancer, const struct config *config)
{
	struct pchlb_limits limits = limits_complete(config->limits, &default_limits);
	struct usage usage = {};

	for_each(service, config->services.items, config->services.count)
		usage_add(&usage, service);
	return check_usage(&usage, balancer->state ? &balancer->state->limits : &limits);
}

/* A dry run where nothing is attached may be a check of the file on some other machine. */
static int report_interfaces(const struct config *config, struct applied *applied)
{
	for_each(interface, config->interfaces.items, config->interfaces.count)
		applied->attached(interface->name, hook_names[interface->hook], applied->data);
	return 0;
}

static void warn_of_unlisted(const struct balancer *balancer, const struct interfaces *listed)
{
	struct interfaces attached __cleanup(interfaces_free) = balancer_interfaces(balancer);

	if (!listed->count)
		return;
	for_each(interface, attached.items, attached.count) {
		bool found = false;

		for_each(wanted, listed->items, listed->count)
			found |= if_nametoindex(wanted->name) == if_nametoindex(interface->name);
		if (!found)
			warn("%s is not in the file and stays attached; 'pchlb detach %s' ends that",
			     interface->name, interface->name);
	}
}

static void store_metrics(struct pchlb_state *state, const struct endpoint *metrics)
{
	if (state->metrics_port != metrics->port ||
	    addr_compare(&state->metrics_addr, &metrics->addr)) {
		state->metrics_addr = metrics->addr;
		state->metrics_port = metrics->port;
	}
}

static void keep_health(struct service *service, const struct service *old, bool keep_states)
{
	if (!old)
		return;
	for_each(backend, service->backends, service->backend_count) {
		const struct backend *was = service_backend(old, &backend->at);

		if (!was)
			continue;
		if (service->check)
			backend->health = was->health;
		if (was->health.by_command && was->options.state > backend->options.state) {
			if (keep_states)
				backend->options.state = was->options.state;
			else
				warn("backend %s of %s was set to %s by a command; the file makes it %s",
				     endpoint_text(&was->at).s, service_key_text(&service->key).s,
				     state_names[was->options.state],
				     state_names[backend->options.state]);
		}
		backend->health.by_command =
			was->health.by_command && backend->options.state == was->options.state;
	}
}

/* The services change last of all that can fail, because only the routes can be put back. */
static int carry_out(struct balancer *balancer, struct config *config, struct applied *applied)
{
	uint32_t old_table = balancer->state ? balancer->state->route_table : 0;
	struct vips withdrawn __cleanup(vips_free) = {};

	if (balancer->access == WRITE && old_table && old_table != config->route_table &&
	    announce_leave_table(old_table, &withdrawn))
		return -1;
	if (balancer_attach(balancer, &config->interfaces, &config->limits, applied->attached,
			    applied->data) ||
	    services_update(balancer, &applied->plan, config->services.items,
			    config->services.count))
		return announce_restore(old_table, &withdrawn);
	if (balancer->access == WRITE) {
		store_metrics(balancer->state, &config->metrics);
		/* The daemon fills the new table. */
		balancer->state->route_table = config->route_table;
	}
	return 0;
}

int config_apply(struct balancer *balancer, struct config *config, struct applied *applied)
{
	const struct service *first;
	size_t differing;

	if (balancer->state)
		applied->before = store_read_all(balancer);
	differing = config_resolve(config, &applied->before, &first);
	for_each(service, config->services.items, config->services.count)
		keep_health(service, services_find(&applied->before, &service->key),
			    applied->keep_states);
	applied->plan = plan_between(&applied->before, &config->services);
	if (check_fits(balancer, config))
		return -1;
	if (!balancer->state && balancer->access == READ)
		return report_interfaces(config, applied);
	if (!balancer->state && !config->interfaces.count)
		return fail("no balancer is attached, and the file names no interface; "
			    "add 'interfaces: [eth0]', or run 'pchlb attach DEV' first");
	if (egress_check_plan(&balancer->survey, &applied->plan) ||
	    balancer_check_attach(balancer, &config->interfaces, &config->limits) ||
	    carry_out(balancer, config, applied))
		return -1;
	warn_of_unlisted(balancer, &config->interfaces);
	if (differing)
		warn("a fresh node would derive other slots from this file for %zu service%s, first %s; "
		     "if you run several, give them the output of 'pchlb save' or 'pchlb resolve'",
		     differing, plural(differing), service_key_text(&first->key).s);
	return 0;
}

void applied_free(struct applied *applied)
{
	plan_free(&applied->plan);
	services_free(&applied->before);
}

struct config config_of_balancer(const struct balancer *balancer)
{
	const struct pchlb_state *state = balancer->state;

	return (struct config){
		.interfaces = balancer_interfaces(balancer),
		.limits = limits_beyond_default(state->limits),
		.metrics = { state->metrics_addr, state->metrics_port },
		.route_table = state->route_table,
		.services = store_read_all(balancer),
	};
}
