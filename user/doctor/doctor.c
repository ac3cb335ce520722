// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "control/agent.h"
#include "control/prepare.h"
#include "doctor.h"
#include "examine.h"
#include "store/counters.h"
#include "xdp_errors.h"

#define WATCH_MICROSECONDS 1000000

static void examine_backend_sysctls(struct findings *findings, const struct survey *survey)
{
	for_each(attachment, survey->items, survey->count) {
		struct sysctl_advice advice[MAX_ADVICE];
		size_t count = attachment->role == ROLE_AGENT ?
				       backend_sysctls(attachment->link, advice) :
				       0;

		for_each(item, advice, count)
			report(findings, "backend-sysctl", ADVICE, text("%s", item->harm),
			       text("sysctl %s",
				    shell_word(text("net/%s=%ld", item->name.s, item->value).s).s));
	}
}

static int examine_agent(struct findings *findings, const struct agent *agent)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	struct pchlb_stats stats;

	if (agent_read(agent, &config) || stats_read(&agent->maps, &stats))
		return -1;
	if (stats.reasons[PCHLB_BAD_SOURCE] > stats.reasons[PCHLB_DECAPSULATED])
		report(findings, "from", ADVICE,
		       text("most tunnel packets so far were dropped as bad-source; attach again "
			    "with a --from that covers the balancers"),
		       text("pchlb agent status"));
	for_each(vip, config.vips, config.vip_count) {
		if (!vip_is_local(vip))
			report(findings, "vip-missing", PROBLEM,
			       text("this backend does not have the VIP %s", addr_text(vip).s),
			       text("ip addr add %s dev lo", addr_text(vip).s));
		if (pchlb_addr_is_v4(vip))
			examine_backend_sysctls(findings, &agent->survey);
	}
	return 0;
}

/* The counters of a balancer or an agent, read twice. */
struct watch {
	const struct maps *maps;
	bool agent;
	const char *interface; /* one that the balancer is on */
	struct pchlb_stats before;
};

static int watch_start(struct watch *watch)
{
	return watch->maps->count ? stats_read(watch->maps, &watch->before) : 0;
}

static int watch_end(struct findings *findings, const struct watch *watch)
{
	struct pchlb_stats after;

	if (!watch->maps->count)
		return 0;
	if (stats_read(watch->maps, &after))
		return -1;
	for (int i = PCHLB_OK + 1; i < PCHLB_REASON_COUNT; i++) {
		/* The Internet sends these whatever the operator does. */
		bool noise = i <= PCHLB_NO_SERVICE || i == PCHLB_TOO_BIG || i == PCHLB_TTL_EXPIRED;

		if (reasons[i].drop && after.reasons[i] > watch->before.reasons[i])
			report(findings, "drops", noise ? ADVICE : PROBLEM,
			       text("%llu packets were dropped as %s in a second: %s",
				    after.reasons[i] - watch->before.reasons[i], reasons[i].name,
				    reasons[i].meaning),
			       watch->agent ?
				       text("pchlb agent status") :
				       text("pchlb trace --drop %s --count 10", reasons[i].name));
	}
	if (after.reasons[PCHLB_OTHER_HOST] > watch->before.reasons[PCHLB_OTHER_HOST])
		report(findings, "other-host", ADVICE,
		       text("packets for a VIP were left alone, as their frames are for another MAC address; "
			    "if an interface made since the last command has that address, attach again"),
		       text("pchlb attach %s", shell_word(watch->interface).s));
	return 0;
}

static void unresolved_free(struct unresolved *unresolved)
{
	free(unresolved->items);
}

int doctor_examine(struct findings *findings)
{
	struct unresolved unresolved __cleanup(unresolved_free) = {};
	struct xdp_errors xdp_errors __cleanup(xdp_errors_free) = {};
	BALANCER(balancer);
	AGENT(agent);
	struct watch watches[] = { { &balancer.maps }, { &agent.maps, true } };

	if (balancer_find(&balancer, READ) || agent_find(&agent, false))
		return -1;
	if (!balancer.state && !agent.state)
		return fail(NOTHING_ATTACHED);
	examine_other_programs(findings, &balancer);
	if (balancer.state) {
		const struct attachment *first = survey_find(&balancer.survey, NULL, ROLE_BALANCER);

		watches[0].interface = first ? first->link->name : "DEV";
		examine_hooks(findings, &balancer);
		examine_services(findings, &balancer, &unresolved);
		if (examine_silence(findings, &balancer))
			return -1;
	}
	if ((agent.state && examine_agent(findings, &agent)) || watch_start(&watches[0]) ||
	    watch_start(&watches[1]))
		return -1;
	xdp_errors_start(&xdp_errors, &balancer.survey);
	balancer_unlock(&balancer);
	close_fd(&agent.lock);
	usleep(WATCH_MICROSECONDS);
	xdp_errors_end(findings, &xdp_errors);
	examine_neighbours(findings, &unresolved);
	if (watch_end(findings, &watches[0]))
		return -1;
	return watch_end(findings, &watches[1]);
}
