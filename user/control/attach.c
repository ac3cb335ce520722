// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "announce.h"
#include "attach.h"
#include "forwarding.h"
#include "model/options.h"

static int load_and_attach(struct balancer *balancer, const struct link *link, enum hook hook,
			   enum role role)
{
	int program = program_load(role, hook, &balancer->maps, NULL);

	return program < 0 ? -1 : hook_attach(link, hook, role, program);
}

static int adopt(struct balancer *balancer, const struct attachment *attachment)
{
	int program = program_load(attachment->role, attachment->hook, &balancer->maps, NULL);

	return program < 0 ? -1 : hook_replace(attachment, program);
}

static const struct attachment *xdp_on(const struct survey *survey, const struct link *link)
{
	/* A survey lists XDP before tc. */
	const struct attachment *attachment = survey_find(survey, link, ROLE_BALANCER);

	return attachment && hook_is_xdp(attachment->hook) ? attachment : NULL;
}

/* The host's own clients leave by the way to the VIP: loopback if that is its own address. */
static bool may_lead_to_vip(const struct survey *survey, const struct link *link)
{
	return survey_find(survey, link->flags & IFF_LOOPBACK ? NULL : link, ROLE_BALANCER);
}

/* Returns 1 if it added one. */
static int add_egress(struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;

	for_each(link, survey->links.items, survey->links.count)
		if (may_lead_to_vip(survey, link) && !survey_find(survey, link, ROLE_EGRESS))
			return load_and_attach(balancer, link, HOOK_TC_EGRESS, ROLE_EGRESS) ?: 1;
	return 0;
}

/* Returns 1 if it changed the attachment. */
static int mend_one(struct balancer *balancer, const struct attachment *attachment)
{
	const struct survey *survey = &balancer->survey;
	const struct link *link = attachment->link;
	int owned;

	if (attachment->role == ROLE_AGENT)
		return 0;
	if (attachment->role == ROLE_ASSISTANT && !xdp_on(survey, link))
		return hook_detach(attachment) ?: 1;
	if (attachment->role == ROLE_EGRESS && !may_lead_to_vip(survey, link))
		return hook_detach(attachment) ?: 1;
	owned = balancer_owns(balancer, attachment);
	if (owned < 0)
		return -1;
	if (!owned || attachment->misplaced)
		return adopt(balancer, attachment) ?: 1;
	if (attachment == xdp_on(survey, link) && !survey_find(survey, link, ROLE_ASSISTANT))
		return load_and_attach(balancer, link, HOOK_TC, ROLE_ASSISTANT) ?: 1;
	return 0;
}

static bool carries_vlans(const struct survey *survey, const struct link *port)
{
	for_each(link, survey->links.items, survey->links.count)
		if (link_is(link, "vlan") && link->parent == port->ifindex)
			return true;
	return false;
}

/* How XDP can transmit for @link. False if it has no part in that. */
static bool describe_link(const struct survey *survey, const struct link *link,
			  struct pchlb_link *entry)
{
	const struct link *port = link->vlan ? link_by_index(&survey->links, link->parent) : link;
	const struct attachment *xdp = port ? xdp_on(survey, port) : NULL;

	if (!xdp)
		return false;
	*entry = (struct pchlb_link){ port->ifindex, link->vlan };
	if (xdp->hook == HOOK_XDP)
		entry->flags = PCHLB_BACKEND_REDIRECT;
	/* Generic XDP cannot see or remove a tag that the NIC took off, and would send it on. */
	else if (carries_vlans(survey, port))
		entry->flags = PCHLB_BACKEND_ASSIST;
	return true;
}

static int publish_links(const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;
	int fd = maps_fd(&balancer->maps, MAP_LINKS);
	struct pchlb_link entry, old;
	uint32_t ifindex, next;
	bool more = !bpf_map_get_next_key(fd, NULL, &next), generic = false;

	for_each(attachment, survey->items, survey->count)
		generic |= attachment->hook == HOOK_XDP_GENERIC;
	if (balancer->state->generic_xdp != generic)
		balancer->state->generic_xdp = generic;
	while (more) {
		const struct link *link = link_by_index(&survey->links, next);

		ifindex = next;
		more = !bpf_map_get_next_key(fd, &ifindex, &next);
		if (!link || !describe_link(survey, link, &entry))
			bpf_map_delete_elem(fd, &ifindex);
	}
	for_each(link, survey->links.items, survey->links.count) {
		if (!describe_link(survey, link, &entry) ||
		    (!bpf_map_lookup_elem(fd, &link->ifindex, &old) &&
		     !memcmp(&old, &entry, sizeof(old))))
			continue;
		if (bpf_map_update_elem(fd, &link->ifindex, &entry, BPF_ANY))
			return fail_system("cannot record the interface %s", link->name);
	}
	return 0;
}

int mend(struct balancer *balancer)
{
	struct survey *survey = &balancer->survey;
	int changed = 0;

	if (balancer->state && balancer_set_up(balancer))
		return -1;
	for (size_t i = 0; i < survey->count && !changed; i++)
		changed = mend_one(balancer, &survey->items[i]);
	if (!changed && balancer->state && balancer->state->egress)
		changed = add_egress(balancer);
	if (changed)
		return changed < 0 ? -1 : survey_take(survey) ?: mend(balancer);
	return balancer->state ? publish_links(balancer) : 0;
}

static int resurvey(struct balancer *balancer)
{
	return survey_take(&balancer->survey) ?: mend(balancer);
}

static uint32_t foreign_xdp(const struct survey *survey, const struct link *link)
{
	return xdp_on(survey, link) ? 0 : link->xdp_native ?: link->xdp_generic;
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

int attach_check(const struct balancer *balancer, const struct interfaces *wanted,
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

static const struct attachment *find_at(const struct survey *survey, const struct link *link,
					enum hook hook)
{
	return survey_find_at(survey, link, ROLE_BALANCER, hook);
}

/* Attaches at @hook before it leaves any other. */
static int move_to(struct balancer *balancer, const char *name, enum hook hook)
{
	const struct survey *survey = &balancer->survey;
	const struct link *link = link_by_name(&survey->links, name);

	if (!link)
		return -1;
	if (!find_at(survey, link, hook)) {
		if (hook_is_xdp(hook) && !survey_find(survey, link, ROLE_ASSISTANT) &&
		    load_and_attach(balancer, link, HOOK_TC, ROLE_ASSISTANT))
			return -1;
		if (load_and_attach(balancer, link, hook, ROLE_BALANCER)) {
			struct text cause = text("%s", failure());

			resurvey(balancer);
			return fail("%s%s", cause.s, hook == HOOK_TC ? "" : "; try '--hook tc'");
		}
	}
	for_each(old, survey->items, survey->count)
		if (old->link == link && old->role == ROLE_BALANCER && old->hook != hook &&
		    hook_detach(old))
			return -1;
	return resurvey(balancer);
}

static void warn_of_veth(const struct link *link)
{
	warn("native XDP on the veth %s loses or corrupts packets unless its peer is prepared: "
	     "run 'ethtool -K PEER gro on tx off', or use '--hook tc'",
	     link->name);
}

/* On virtual devices XDP is either slower than tc or needs help from the peer. */
static bool suits_xdp(const struct survey *survey, const struct link *link)
{
	return (link_is(link, "") || link_is(link, "bond")) && !foreign_xdp(survey, link);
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
	const struct survey *survey = &balancer->survey;
	const struct link *link = link_by_name(&survey->links, name);

	if (!link)
		return -1;
	if (hook == HOOK_AUTO && suits_xdp(survey, link) && !move_to(balancer, name, HOOK_XDP))
		return 0;
	if (hook == HOOK_AUTO || hook == HOOK_TC)
		return move_to(balancer, name, HOOK_TC);
	if (hook == HOOK_XDP && link_is(link, "veth"))
		warn_of_veth(link);
	/* The two kinds of XDP exclude each other, so tc stands in between them. */
	if (xdp_on(survey, link) && !find_at(survey, link, hook) &&
	    move_to(balancer, name, HOOK_TC))
		return -1;
	return move_to(balancer, name, hook);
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
	char *cause __free = duplicate(failure(), strlen(failure()) + 1, 1);

	for (size_t i = 0; i < wanted->count; i++) {
		const char *name = wanted->items[i].name;

		if (before[i] != hook_in_use(&balancer->survey, name) &&
		    (before[i] ? attach_one(balancer, name, before[i]) :
				 detach_one(balancer, name)))
			warn("%s", failure());
	}
	return fail("%s", cause);
}

int attach(struct balancer *balancer, const struct interfaces *wanted,
	   const struct pchlb_limits *limits, attached_fn changed, void *data)
{
	struct pchlb_limits complete = limits_complete(*limits, &default_limits);
	enum hook *before __free = allocate(wanted->count, sizeof(*before));
	bool writing = balancer->access == WRITE;

	for (size_t i = 0; i < wanted->count; i++)
		before[i] = hook_in_use(&balancer->survey, wanted->items[i].name);
	if (writing &&
	    (mend(balancer) || (!balancer->state && balancer_create(balancer, &complete))))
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

int detach(struct balancer *balancer, const struct interfaces *doomed)
{
	/* An interface that "ip link" attached must have the services before another goes. */
	if (balancer->state && mend(balancer))
		return -1;
	for_each(interface, doomed->items, doomed->count)
		if (detach_one(balancer, interface->name))
			return -1;
	if (survey_find(&balancer->survey, NULL, ROLE_BALANCER))
		return balancer->state ? mend(balancer) : 0;
	if (balancer->state) {
		forwarding_restore(balancer);
		if (announce_none(balancer->state->route_table, NULL))
			warn("%s", failure());
	}
	return mend(balancer);
}
