// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "control/forwarding.h"
#include "control/open.h"
#include "output.h"
#include "store/core/presence.h"
#include "store/store.h"
#include "words.h"

/* So that a restart of the daemon moves no VIP. */
#define DAEMON_GRACE_SECONDS 5

static int check_interfaces(const struct survey *survey)
{
	if (!survey_find(survey, NULL, ROLE_BALANCER))
		return fail("the balancer is on no interface; run 'pchlb attach DEV'");
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == ROLE_BALANCER && attachment->link->flags & IFF_RUNNING)
			return 0;
	return fail("every attached interface is down or has no carrier");
}

static int check_services(const struct survey *survey, const struct services *services)
{
	bool families[2] = {}; /* indexed by "is IPv4" */

	if (!services->count)
		return fail("there are no services");
	for_each(service, services->items, services->count) {
		uint32_t available = service_available(service);

		if (available < service->options.min_backends)
			return fail("service %s has %u available backend%s, and min-backends is %u",
				    service_key_text(&service->key).s, available, plural(available),
				    service->options.min_backends);
		for_each(backend, service->backends, service->backend_count)
			families[pchlb_addr_is_v4(&backend->at.addr)] = true;
	}
	for (int v4 = false; v4 <= true; v4++)
		if (families[v4] && !forwarding_suffices(survey, v4))
			return fail(
				"routes cannot be looked up; run 'sysctl net.ipv%d.conf.lo.forwarding=1'",
				v4 ? 4 : 6);
	return 0;
}

/* With no @keys, all services count. */
static int check_node(const struct service_key *keys, size_t count)
{
	struct services services __cleanup(services_free) = {};
	struct absence daemon;
	BALANCER(balancer);

	if (balancer_open(&balancer, READ) || check_interfaces(&balancer.survey))
		return -1;
	if (balancer.state->withdrawn)
		return fail("this node is withdrawn until 'pchlb announce'");
	if (balancer.state->snapshot_due > now_ms() / SECOND)
		return fail("this node has just started, and waits for its peers' flows");
	if (!count)
		services = store_read_all(&balancer);
	for_each(key, keys, count)
		if (store_read_some(&balancer, key, &services))
			return -1;
	daemon = daemon_absence(&balancer, &services);
	if (daemon.is_absent && daemon.seconds > DAEMON_GRACE_SECONDS)
		return fail("%s", absence_text(&daemon).s);
	return check_services(&balancer.survey, &services);
}

static int run(const struct args *args)
{
	struct service_key *keys __free = allocate(args->count, sizeof(*keys));
	int result = 0;
	bool ready;

	for (size_t i = 0; i < args->count && !result; i++)
		result = service_word_parse(args->words[i], &keys[i]);
	if (result == EXIT_USAGE)
		return result;
	ready = !result && !check_node(keys, args->count);
	if (args->json)
		json_print(json_pack("{sb so}", "ready", ready, "reason",
				     ready ? json_null() : json_text(failure())));
	else if (ready)
		puts("ready");
	return ready ? 0 : fail_in("%s", "not ready");
}

const struct command ready_command = {
	.name = "ready",
	.synopsis = "[SERVICE...]",
	.summary = "Exit with 0 only if this node can serve",
	.details = "It must be attached to an interface that is up, and not be withdrawn. Each\n"
		   "service, or each that is named, must have its min-backends available.\n"
		   "If one has a check, the daemon must be running.\n"
		   "This is meant for keepalived's track_script.",
	.examples = "pchlb ready\npchlb ready 198.18.0.1:80",
	.max_words = MANY,
	.run = run,
};
