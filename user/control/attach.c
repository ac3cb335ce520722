// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "announce.h"
#include "attach.h"
#include "create.h"
#include "egress.h"
#include "forwarding.h"
#include "model/service/options.h"
#include "reconcile.h"
#include "sys/nics.h"

static uint32_t foreign_xdp(const struct survey *survey, const struct link *link)
{
	return survey_find_xdp(survey, link) ? 0 : link->xdp_native ?: link->xdp_generic;
}

static int check_interface(const struct balancer *balancer, const char *name, enum hook hook)
{
	const struct link *link = link_by_name(&balancer->survey.links, name);

	if (!link)
		return -1;
	if (hook_is_xdp(hook) && foreign_xdp(&balancer->survey, link))
		return fail("%s already has an XDP program (id %u) that is not pchlb's; "
			    "use '--hook tc', or remove it with 'ip link set dev %s xdp off'",
			    link->name, foreign_xdp(&balancer->survey, link), link->name);
	return 0;
}

int balancer_check_attach(const struct balancer *balancer, const struct interfaces *wanted,
			  const struct pchlb_limits *limits)
{
	for_each(interface, wanted->items, wanted->count)
		if (check_interface(balancer, interface->name, interface->hook))
			return -1;
	if (!balancer->state)
		return 0;
	for_each_setting(setting, limit_settings)
		if (setting_number(setting, limits) >
		    setting_number(setting, &balancer->state->limits))
			return fail(
				"the balancer was attached with %s %s; raise that with 'pchlb upgrade --%s %s'",
				setting->name, setting_text(setting, &balancer->state->limits).s,
				setting->name, setting_text(setting, limits).s);
	return 0;
}

/* Attaches at @hook before it leaves any other. */
static int move_to(struct balancer *balancer, const char *name, enum hook hook)
{
	const struct survey *survey = &balancer->survey;
	const struct link *link = link_by_name(&survey->links, name);

	if (!link)
		return -1;
	if (!survey_find_at(survey, link, ROLE_BALANCER, hook)) {
		if (hook_is_xdp(hook) && !survey_find(survey, link, ROLE_PUNT_HANDLER) &&
		    load_and_attach(balancer, link, HOOK_TC, ROLE_PUNT_HANDLER))
			return -1;
		if (load_and_attach(balancer, link, hook, ROLE_BALANCER)) {
			char *cause __free = failure_copy();

			reconcile_afresh(balancer);
			return fail("%s", cause);
		}
	}
	for_each(old, survey->items, survey->count)
		if (old->link == link && old->role == ROLE_BALANCER && old->hook != hook &&
		    hook_detach(old))
			return -1;
	return reconcile_afresh(balancer);
}

static void warn_of_veth(const struct link *link)
{
	warn("native XDP on the veth %s loses or corrupts packets unless its peer is prepared: "
	     "run 'ethtool -K PEER gro on tx off', or use '--hook tc'",
	     link->name);
}

/* Empty if nothing is known against native XDP. */
static struct text reason_against_xdp(const struct survey *survey, const struct link *link)
{
	struct nics nics __cleanup(nics_free) = nics_read(link);

	if (foreign_xdp(survey, link))
		return text("it has another XDP program (id %u)", foreign_xdp(survey, link));
	return xdp_objection(&nics).why;
}

static int attach_auto(struct balancer *balancer, const struct link *link, const char *name)
{
	struct text why;

	/* On virtual devices XDP is either slower than tc or needs help from the peer. */
	if (!link_is(link, "") && !link_is(link, "bond"))
		return move_to(balancer, name, HOOK_TC);
	why = reason_against_xdp(&balancer->survey, link);
	if (!why.s[0]) {
		if (!move_to(balancer, name, HOOK_XDP))
			return 0;
		why = text("%s", failure());
	}
	if (move_to(balancer, name, HOOK_TC))
		return -1;
	warn("%s uses tc instead of native XDP: %s", name, why.s);
	return 0;
}

static int attach_xdp(struct balancer *balancer, const struct link *link, const char *name,
		      enum hook hook)
{
	const struct survey *survey = &balancer->survey;
	struct text why = hook == HOOK_XDP ? reason_against_xdp(survey, link) : (struct text){};

	if (why.s[0])
		warn("native XDP does not suit %s: %s", name, why.s);
	if (hook == HOOK_XDP && link_is(link, "veth"))
		warn_of_veth(link);
	/* The two kinds of XDP exclude each other, so tc stands in between them. */
	if (survey_find_xdp(survey, link) && !survey_find_at(survey, link, ROLE_BALANCER, hook) &&
	    move_to(balancer, name, HOOK_TC))
		return -1;
	return move_to(balancer, name, hook) ? fail("%s; try '--hook tc'", failure()) : 0;
}

/* HOOK_AUTO if the balancer is not on the interface. */
static enum hook hook_in_use(const struct survey *survey, const char *name)
{
	const struct link *link = link_by_name(&survey->links, name);
	const struct attachment *attachment =
		link ? survey_find(survey, link, ROLE_BALANCER) : NULL;

	return attachment ? attachment->hook : HOOK_AUTO;
}

static int attach_one(struct balancer *balancer, const char *name, enum hook hook)
{
	const struct link *link = link_by_name(&balancer->survey.links, name);

	if (!link)
		return -1;
	if (balancer->state->egress)
		egress_warn(link);
	if (hook == HOOK_AUTO)
		return attach_auto(balancer, link, name);
	if (hook == HOOK_TC)
		return move_to(balancer, name, HOOK_TC);
	return attach_xdp(balancer, link, name, hook);
}

static int detach_one(struct balancer *balancer, const char *name)
{
	struct survey *survey = &balancer->survey;
	const struct link *link = link_by_name(&survey->links, name);

	for_each(attachment, survey->items, survey->count)
		if (attachment->link == link && attachment->role != ROLE_AGENT &&
		    hook_detach(attachment))
			return -1;
	return survey_take(survey);
}

static int roll_back(struct balancer *balancer, const struct interfaces *wanted,
		     const enum hook *before)
{
	char *cause __free = failure_copy();

	for (size_t i = 0; i < wanted->count; i++) {
		const char *name = wanted->items[i].name;

		if (before[i] != hook_in_use(&balancer->survey, name) &&
		    (before[i] ? attach_one(balancer, name, before[i]) :
				 detach_one(balancer, name)))
			warn("%s", failure());
	}
	return fail("%s", cause);
}

int balancer_attach(struct balancer *balancer, const struct interfaces *wanted,
		    const struct pchlb_limits *limits, attached_fn changed, void *data)
{
	struct pchlb_limits complete = limits_complete(*limits, &default_limits);
	enum hook *before __free = allocate(wanted->count, sizeof(*before));
	bool writing = balancer->access == WRITE;

	for (size_t i = 0; i < wanted->count; i++)
		before[i] = hook_in_use(&balancer->survey, wanted->items[i].name);
	if (writing &&
	    (reconcile(balancer) || (!balancer->state && balancer_create(balancer, &complete, -1))))
		return -1;
	for (size_t i = 0; i < wanted->count; i++) {
		const struct interface *interface = &wanted->items[i];
		enum hook hook = interface->hook;

		if (before[i] && (hook == HOOK_AUTO || hook == before[i]))
			continue;
		if (writing && attach_one(balancer, interface->name, hook))
			return roll_back(balancer, wanted, before);
		if (writing)
			hook = hook_in_use(&balancer->survey, interface->name);
		changed(interface->name, hook_names[hook], data);
	}
	return 0;
}

static bool some_stay(const struct survey *survey, const struct interfaces *removed)
{
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == ROLE_BALANCER &&
		    !interfaces_have(removed, attachment->link->name))
			return true;
	return false;
}

/* Only the maps say what there is to undo, so this comes while a program still holds them. */
static void undo_changes_to_host(struct balancer *balancer)
{
	if (withdraw_vips(balancer->state->route_table, NULL))
		warn("%s", failure());
	forwarding_restore(balancer);
}

int balancer_detach(struct balancer *balancer, const struct interfaces *removed)
{
	bool is_last = !some_stay(&balancer->survey, removed);

	if (balancer->state && is_last)
		undo_changes_to_host(balancer);
	/* An interface that "ip link" attached must have the services before another goes. */
	if (balancer->state && !is_last && reconcile(balancer))
		return -1;
	for_each(interface, removed->items, removed->count)
		if (detach_one(balancer, interface->name))
			return -1;
	/* With an unknown layout there is no state, and the programs that stay are left alone. */
	return balancer->state || is_last ? reconcile(balancer) : 0;
}
