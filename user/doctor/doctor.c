// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "control/agent.h"
#include "control/open.h"
#include "control/prepare.h"
#include "doctor.h"
#include "examine.h"
#include "model/service/options.h"
#include "servers.h"
#include "store/counters/counters.h"
#include "store/view.h"
#include "sys/lock.h"
#include "translated.h"
#include "xdp_errors.h"

#define WATCH_MICROSECONDS 1000000

static void examine_backend_sysctls(struct findings *findings, const struct survey *survey,
				    const struct agent_config *config, bool has_vips)
{
	for_each(attachment, survey->items, survey->count) {
		struct sysctl_advice advice[MAX_ADVICE];
		size_t count = attachment->role == ROLE_AGENT ?
				       backend_sysctls(config, attachment->link, advice) :
				       0;

		for_each(item, advice, count)
			if (has_vips || item->is_about_clients)
				report(findings, "backend-sysctl", ADVICE, text("%s", item->harm),
				       text("sysctl %s",
					    shell_word(
						    text("net/%s=%ld", item->name.s, item->value).s)
						    .s));
	}
}

/* The command that adds @source to the agent's, or if that is too long, one that shows them. */
static struct text attach_with(const struct agent *agent, const struct agent_config *config,
			       const union pchlb_addr *source)
{
	const struct attachment *first = survey_find(&agent->survey, NULL, ROLE_AGENT);
	struct text line = text("pchlb agent attach %s --vip", shell_word(first->link->name).s);

	for_each(vip, config->vips, config->vip_count)
		line = text("%s %s", line.s, vips_text(vip).s);
	line = text("%s --from %s", line.s, addr_text(source).s);
	for_each(prefix, config->sources, config->source_count)
		line = text("%s %s", line.s, prefix_text(prefix).s);
	for_each_setting(setting, agent_settings)
		if (setting_number(setting, &config->options))
			line = text("%s --%s=%s", line.s, setting->name,
				    setting_text(setting, &config->options).s);
	return strlen(line.s) < sizeof(line.s) - 1 ? line : text("pchlb agent status");
}

static void examine_sources(struct findings *findings, const struct agent *agent,
			    const struct agent_config *config)
{
	struct pchlb_agent_refusals refusals = agent_refusals(agent);

	if (refusals.count)
		report(findings, "from", PROBLEM,
		       text("the agent has dropped the last %llu tunnel packet%s as bad-source, the "
			    "latest from %s; if that is a balancer, add it to --from, or to 'from' "
			    "in the agent's file",
			    refusals.count, plural(refusals.count), addr_text(&refusals.source).s),
		       attach_with(agent, config, &refusals.source));
}

static int examine_agent(struct findings *findings, const struct agent *agent,
			 const struct ruleset *ruleset)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	/* This has only the VIPs that the host has, or should have. */
	struct agent_config own __cleanup(agent_config_free) = {};

	if (agent_read(agent, &config))
		return -1;
	examine_sources(findings, agent, &config);
	for_each(vip, config.vips, config.vip_count) {
		bool is_local = vips_are_local(vip);

		if (!is_local && vips_are_translated(ruleset, vip))
			continue;
		*append(own.vips, own.vip_count) = *vip;
		if (!is_local)
			report(findings, "vip-missing", PROBLEM,
			       text("this backend does not have the VIP %s", vips_text(vip).s),
			       vips_add_command(vip));
	}
	examine_backend_sysctls(findings, &agent->survey, &own, true);
	examine_backend_sysctls(findings, &agent->survey, &config, false);
	examine_agents_servers(findings, agent, &own, ruleset);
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
		/* The Internet sends these whatever the operator does, or the operator wants them.
		 */
		bool noise = i <= PCHLB_NO_SERVICE || i == PCHLB_TOO_BIG ||
			     i == PCHLB_TTL_EXPIRED || i == PCHLB_NOT_ALLOWED || i == PCHLB_ENDED;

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

static void examine_checks(struct findings *findings, const struct service *service)
{
	for_each(backend, service->backends, service->backend_count)
		if (backend->health.cause.kind == CAUSE_NOT_RUN)
			report(findings, "unchecked", PROBLEM,
			       text("the daemon cannot run a check of %s, so a backend that dies keeps "
				    "its clients; the log says why",
				    service_key_text(&service->key).s),
			       text("journalctl -u pchlb"));
}

static void unresolved_free(struct unresolved *unresolved)
{
	free(unresolved->items);
	unanswered_free(&unresolved->vips);
}

int doctor_examine(struct findings *findings)
{
	struct unresolved unresolved __cleanup(unresolved_free) = {};
	struct xdp_errors xdp_errors __cleanup(xdp_errors_free) = {};
	struct ruleset ruleset __cleanup(ruleset_free) = {};
	struct view view __cleanup(view_free) = {};
	BALANCER(balancer);
	AGENT(agent);
	struct watch watches[] = { { &balancer.maps }, { &agent.maps, true } };

	if (balancer_find(&balancer, READ) || agent_find(&agent, false))
		return -1;
	if (!balancer.state && !agent.state)
		return fail(NOTHING_ATTACHED);
	ruleset = ruleset_read();
	examine_other_programs(findings, &balancer);
	if (balancer.state) {
		const struct attachment *first = survey_find(&balancer.survey, NULL, ROLE_BALANCER);

		watches[0].interface = first ? first->link->name : "DEV";
		examine_hooks(findings, &balancer);
		if (view_read(&view, &balancer, NULL))
			return -1;
		if (view.daemon.is_absent)
			report(findings, "daemon", PROBLEM,
			       text("%s, so a backend that dies keeps its clients",
				    absence_text(&view.daemon).s),
			       text("systemctl restart pchlb"));
		examine_services(findings, &balancer, &view.services, &ruleset, &unresolved);
		for_each(service, view.services.items, view.services.count) {
			examine_checks(findings, service);
			examine_silence(findings, service);
		}
	}
	if ((agent.state && examine_agent(findings, &agent, &ruleset)) ||
	    watch_start(&watches[0]) || watch_start(&watches[1]))
		return -1;
	xdp_errors_start(&xdp_errors, &balancer.survey);
	unlock_namespace(&agent.lock);
	if (balancer.state && view_add_nat_load(&view, &balancer))
		return -1;
	balancer_unlock(&balancer);
	examine_nat(findings, &view.services, &view.nat);
	usleep(WATCH_MICROSECONDS);
	xdp_errors_end(findings, &xdp_errors);
	examine_neighbours(findings, &unresolved);
	if ((balancer.state && examine_room(findings, &balancer, &view.services)) ||
	    watch_end(findings, &watches[0]))
		return -1;
	return watch_end(findings, &watches[1]);
}
