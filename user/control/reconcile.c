// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "create.h"
#include "host.h"
#include "move.h"
#include "open.h"
#include "ports.h"
#include "reconcile.h"
#include "sys/system.h"

#define PROBE_LEASE_SECONDS 3

int load_and_attach(struct balancer *balancer, const struct link *link, enum hook hook,
		    enum role role)
{
	int program = program_load(role, hook, &balancer->maps);

	return program < 0 ? -1 : hook_attach(link, hook, role, program);
}

/* Replaces a program with the right one for its hook, using the balancer's maps. */
static int adopt(struct balancer *balancer, const struct attachment *attachment)
{
	int program = program_load(attachment->role, attachment->hook, &balancer->maps);

	return program < 0 ? -1 : hook_replace(attachment, program);
}

/* The host's own clients leave by the way to the VIP: loopback if that is its own address. */
static bool may_lead_to_vip(const struct survey *survey, const struct link *link)
{
	return survey_find(survey, link->flags & IFF_LOOPBACK ? NULL : link, ROLE_BALANCER);
}

/* A step of reconciling makes at most one change, since each change outdates the survey. */
enum step {
	STEP_FAILED = -1,
	STEP_NOT_NEEDED,
	STEP_DONE,
};

static enum step step_result(int error)
{
	return error ? STEP_FAILED : STEP_DONE;
}

static enum step add_egress(struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;

	for_each(link, survey->links.items, survey->links.count)
		if (may_lead_to_vip(survey, link) && !survey_find(survey, link, ROLE_EGRESS) &&
		    !hook_check_egress(link))
			return step_result(
				load_and_attach(balancer, link, HOOK_TC_EGRESS, ROLE_EGRESS));
	return STEP_NOT_NEEDED;
}

static bool probe_is_running(const struct pchlb_state *state)
{
	return state->probe_until > now_ms() / SECOND;
}

/* Whether a probe that was killed has left egress programs that no service needs. */
static bool egress_is_left_over(const struct pchlb_state *state)
{
	return state && state->probe_until && !probe_is_running(state) && !state->egress;
}

static enum step repair(struct balancer *balancer, const struct attachment *attachment)
{
	const struct survey *survey = &balancer->survey;
	const struct link *link = attachment->link;
	int shares_maps;

	if (attachment->role == ROLE_AGENT)
		return STEP_NOT_NEEDED;
	if (attachment->role == ROLE_PUNT_HANDLER && !survey_find_xdp(survey, link))
		return step_result(hook_detach(attachment));
	if (attachment->role == ROLE_EGRESS &&
	    (attachment->misplaced || !may_lead_to_vip(survey, link) ||
	     egress_is_left_over(balancer->state)))
		return step_result(hook_detach(attachment));
	shares_maps = balancer_owns(balancer, attachment);
	if (shares_maps < 0)
		return STEP_FAILED;
	if (!shares_maps || attachment->misplaced)
		return step_result(adopt(balancer, attachment));
	if (attachment == survey_find_xdp(survey, link) &&
	    !survey_find(survey, link, ROLE_PUNT_HANDLER))
		return step_result(load_and_attach(balancer, link, HOOK_TC, ROLE_PUNT_HANDLER));
	return STEP_NOT_NEEDED;
}

static enum step take_step(struct balancer *balancer)
{
	for_each(attachment, balancer->survey.items, balancer->survey.count) {
		enum step step = repair(balancer, attachment);

		if (step != STEP_NOT_NEEDED)
			return step;
	}
	return balancer->state && balancer->state->egress ? add_egress(balancer) : STEP_NOT_NEEDED;
}

int reconcile(struct balancer *balancer)
{
	enum step step;

	/* After the last detach there are only remains to remove, whatever their layout. */
	if (balancer->state && survey_find(&balancer->survey, NULL, ROLE_BALANCER) &&
	    (move_if_due(balancer) || balancer_set_up(balancer)))
		return -1;
	while ((step = take_step(balancer)) == STEP_DONE)
		if (survey_take(&balancer->survey))
			return -1;
	if (step == STEP_FAILED)
		return -1;
	if (egress_is_left_over(balancer->state))
		balancer->state->probe_until = 0;
	if (!balancer->state || balancer->old.state)
		return 0;
	return publish_links(balancer) ?: publish_arrivals(balancer, &balancer->survey);
}

int reconcile_afresh(struct balancer *balancer)
{
	if (survey_take(&balancer->survey))
		return -1;
	return reconcile(balancer);
}

int egress_borrow(struct balancer *balancer)
{
	enum step step;

	if (balancer->old.state || balancer->state->moving)
		return fail("a probe needs this release's programs; run 'pchlb upgrade' first");
	if (probe_is_running(balancer->state))
		return fail("another probe is running; try again when it has ended");
	egress_renew(balancer);
	while ((step = add_egress(balancer)) == STEP_DONE)
		if (survey_take(&balancer->survey))
			return -1;
	if (step != STEP_FAILED)
		return 0;
	if (egress_give_back(balancer))
		return fail_in("%s", "cannot attach the egress program, nor undo that");
	return -1;
}

void egress_renew(struct balancer *balancer)
{
	balancer->state->probe_until = now_ms() / SECOND + PROBE_LEASE_SECONDS;
}

int egress_give_back(struct balancer *balancer)
{
	for_each(attachment, balancer->survey.items, balancer->survey.count)
		if (attachment->role == ROLE_EGRESS && !balancer->state->egress &&
		    hook_detach(attachment))
			return -1;
	balancer->state->probe_until = 0;
	return 0;
}
