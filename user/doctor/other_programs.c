// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* What keeps packets from our programs at tc: other programs, and the old ingress qdisc. */
#include "examine.h"
#include "sys/obstacles.h"

/* Someone else's program is worth removing only if it is sure to be at fault. */
static struct text fix_for(const struct attachment *ours, const struct obstacle *obstacle)
{
	struct text device = shell_word(ours->link->name);
	const char *direction = direction_name(ours->hook);

	if (!obstacle->total && obstacle->tcx)
		return text("bpftool prog show id %u", obstacle->program);
	if (!obstacle->total)
		return text("tc -s filter show dev %s %s prio %u", device.s, direction,
			    obstacle->priority);
	if (obstacle->bpf_link)
		return text("bpftool link detach id %u", obstacle->bpf_link);
	if (obstacle->tcx)
		return text("bpftool net detach tcx_%s dev %s", direction, device.s);
	return text("tc filter del dev %s %s prio %u", device.s, direction, obstacle->priority);
}

static void examine_order(struct findings *findings, const struct attachment *ours)
{
	struct obstacles obstacles = obstacles_before(ours);

	for_each(obstacle, obstacles.items, obstacles.count)
		report(findings, "earlier-program", obstacle->total ? PROBLEM : ADVICE,
		       text("%s; %s", obstacle->what.s, obstacle->remedy.s),
		       fix_for(ours, obstacle));
	free(obstacles.items);
}

static void examine_egress(struct findings *findings, const struct survey *survey,
			   const struct link *link, enum role role)
{
	const struct attachment *egress = survey_find_at(survey, link, role, HOOK_TC_EGRESS);
	const char *harm = role == ROLE_AGENT ? "the agent cannot lower the MSS" :
						"this host's own clients cannot reach a VIP";
	enum severity severity = role == ROLE_AGENT ? PROBLEM : ADVICE;

	if (egress && !egress->misplaced)
		return;
	if (hook_check_egress(link))
		report(findings, "egress", severity,
		       text("%s, because the old ingress qdisc of %s has no egress; replace it with "
			    "clsact, and attach pchlb again",
			    harm, link->name),
		       text("tc filter show dev %s ingress", shell_word(link->name).s));
	else
		report(findings, "egress", severity,
		       text("%s, because the egress of %s lacks pchlb's program", harm, link->name),
		       text("pchlb upgrade"));
}

void examine_other_programs(struct findings *findings, const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;

	for_each(attachment, survey->items, survey->count) {
		if (!hook_is_xdp(attachment->hook) && !attachment->misplaced)
			examine_order(findings, attachment);
		if (attachment->role == ROLE_AGENT && attachment->hook == HOOK_TC)
			examine_egress(findings, survey, attachment->link, ROLE_AGENT);
		if (attachment->role == ROLE_AGENT &&
		    !survey_find_at(survey, attachment->link, ROLE_AGENT, HOOK_TC))
			report(findings, "agent-ingress", PROBLEM,
			       text("the agent on %s has lost its ingress filter, so it unwraps nothing",
				    attachment->link->name),
			       text("pchlb upgrade"));
		if (attachment->role == ROLE_BALANCER && balancer->state && balancer->state->egress)
			examine_egress(findings, survey, attachment->link, ROLE_EGRESS);
	}
}
