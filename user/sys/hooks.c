// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <unistd.h>

#include "hooks.h"
#include "netlink.h"
#include "obstacles.h"
#include "system.h"
#include "tc.h"
#include "tcx.h"

static const struct program {
	const char *name;
	enum role role;
	enum hook hook;
} programs[] = {
	{ "pchlb_xdp_frags", ROLE_BALANCER, HOOK_XDP },
	/*
	 * For a program that takes several buffers, generic XDP in Linux 6.18 passes on a copy
	 * in which tc sees no link header, so the punt handler could not read it.
	 */
	{ "pchlb_xdp", ROLE_BALANCER, HOOK_XDP_GENERIC },
	{ "pchlb_tc", ROLE_BALANCER, HOOK_TC },
	{ "pchlb_assistant", ROLE_PUNT_HANDLER, HOOK_TC },
	{ "pchlb_egress", ROLE_EGRESS, HOOK_TC_EGRESS },
	{ "pchlb_agent", ROLE_AGENT, HOOK_TC },
	{ "pchlb_clamp", ROLE_AGENT, HOOK_TC_EGRESS },
};

const char *program_name(enum role role, enum hook hook)
{
	for_each(program, programs, ARRAY_SIZE(programs))
		if (program->role == role && program->hook == hook)
			return program->name;
	return "";
}

struct surveying {
	struct survey *survey;
	int error;
};

static void identify(struct attachment attachment, void *data)
{
	int fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(attachment.program);
	struct surveying *surveying = data;
	struct survey *survey = surveying->survey;
	struct bpf_prog_info info = {};

	if (read_bpf_info(fd, &info, sizeof(info))) {
		if (errno != ENOENT)
			surveying->error = fail_system("cannot inspect the program on %s",
						       attachment.link->name);
		return;
	}
	for_each(program, programs, ARRAY_SIZE(programs)) {
		if (strcmp(program->name, info.name) != 0)
			continue;
		attachment.role = program->role;
		attachment.misplaced =
			program->hook == HOOK_XDP && attachment.hook == HOOK_XDP_GENERIC;
		/* Release 0.1 asked the old qdisc for egress, and did not notice what it got. */
		if (program->hook == HOOK_TC_EGRESS && attachment.old_qdisc) {
			attachment.hook = HOOK_TC_EGRESS;
			attachment.misplaced = true;
		}
		*append(survey->items, survey->count) = attachment;
	}
}

static void identify_tcx(const struct link *link, struct surveying *surveying)
{
	struct tcx_programs found;

	tcx_list(link, HOOK_TC_EGRESS, &found);
	for (size_t i = 0; i < found.count; i++)
		identify((struct attachment){ link, HOOK_TC_EGRESS, .tcx = true,
					      .program = found.ids[i] },
			 surveying);
}

int survey_take(struct survey *survey)
{
	struct surveying surveying = { survey };

	survey_free(survey);
	if (links_read(&survey->links))
		return -1;
	for_each(link, survey->links.items, survey->links.count) {
		if (link->xdp_native)
			identify((struct attachment){ link, HOOK_XDP, .program = link->xdp_native },
				 &surveying);
		if (link->xdp_generic)
			identify((struct attachment){ link, HOOK_XDP_GENERIC,
						      .program = link->xdp_generic },
				 &surveying);
	}
	if (tc_list(&survey->links, identify, &surveying))
		return -1;
	for_each(link, survey->links.items, survey->links.count)
		identify_tcx(link, &surveying);
	return surveying.error;
}

void survey_free(struct survey *survey)
{
	free(survey->links.items);
	free(survey->items);
	*survey = (struct survey){};
}

const struct attachment *survey_find(const struct survey *survey, const struct link *link,
				     enum role role)
{
	for_each(attachment, survey->items, survey->count)
		if (attachment->role == role && (!link || attachment->link == link))
			return attachment;
	return NULL;
}

const struct attachment *survey_find_at(const struct survey *survey, const struct link *link,
					enum role role, enum hook hook)
{
	for_each(attachment, survey->items, survey->count)
		if (attachment->link == link && attachment->role == role &&
		    attachment->hook == hook)
			return attachment;
	return NULL;
}

bool survey_covers(const struct survey *survey, uint32_t ifindex, enum role role)
{
	const struct link *link = link_by_index(&survey->links, ifindex);

	if (link && !survey_find(survey, link, role))
		link = link_under(&survey->links, link);
	return link && survey_find(survey, link, role);
}

const struct attachment *survey_find_xdp(const struct survey *survey, const struct link *link)
{
	/* A survey lists XDP before tc. */
	const struct attachment *attachment = survey_find(survey, link, ROLE_BALANCER);

	return attachment && hook_is_xdp(attachment->hook) ? attachment : NULL;
}

/* The kernel refuses unless the program there is @old_fd, or there is none and that is -1. */
static int swap_xdp(const struct link *link, enum hook hook, int old_fd, int new_fd)
{
	uint32_t mode = hook == HOOK_XDP ? XDP_FLAGS_DRV_MODE : XDP_FLAGS_SKB_MODE;
	struct request request;
	struct ifinfomsg *header = request_start(&request, RTM_SETLINK, 0, sizeof(*header));
	struct nlattr *xdp = mnl_attr_nest_start(&request.header, IFLA_XDP);

	header->ifi_index = (int)link->ifindex;
	mnl_attr_put_u32(&request.header, IFLA_XDP_FD, new_fd);
	mnl_attr_put_u32(&request.header, IFLA_XDP_EXPECTED_FD, old_fd);
	mnl_attr_put_u32(&request.header, IFLA_XDP_FLAGS, mode | XDP_FLAGS_REPLACE);
	mnl_attr_nest_end(&request.header, xdp);
	return request_send(&request, NULL, NULL) ? -1 : 0;
}

/* For XDP and tcx, where the kernel wants to be told the old program. */
static int swap_program(const struct attachment *attachment, int new_fd)
{
	int old_fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(attachment->program);

	if (old_fd < 0)
		return fail_system("cannot open program %u", attachment->program);
	if (attachment->tcx)
		return tcx_swap(attachment->link, attachment->hook, old_fd, new_fd);
	return swap_xdp(attachment->link, attachment->hook, old_fd, new_fd);
}

static bool is_filter(const struct attachment *attachment)
{
	return !hook_is_xdp(attachment->hook) && !attachment->tcx;
}

int hook_check_egress(const struct link *link)
{
	struct tcx_programs unused;

	if (tcx_list(link, HOOK_TC_EGRESS, &unused) || !tc_has_old_qdisc(link))
		return 0;
	return fail(
		"%s has the old ingress qdisc, which has no egress, and this kernel has no tcx; "
		"run 'tc qdisc del dev %s ingress' and 'tc qdisc add dev %s clsact', and add its "
		"filters again (if pchlb is among them, run 'pchlb save' first)",
		link->name, link->name, link->name);
}

static void warn_of_obstacles(const struct attachment *ours)
{
	struct obstacles obstacles = obstacles_before(ours);

	for_each(obstacle, obstacles.items, obstacles.count)
		warn("%s; %s", obstacle->what.s, obstacle->remedy.s);
	free(obstacles.items);
}

static int attach_at_tc(const struct link *link, enum hook hook, enum role role, int program_fd)
{
	struct attachment ours = { link, hook, role, .program = program_id_of(program_fd) };

	ours.tcx = hook == HOOK_TC_EGRESS && tc_has_old_qdisc(link);
	if (ours.tcx && (hook_check_egress(link) || tcx_swap(link, hook, -1, program_fd)))
		return -1;
	if (!ours.tcx && tc_add(link, hook, program_name(role, hook), program_fd))
		return -1;
	if (ours.program)
		warn_of_obstacles(&ours);
	return 0;
}

int hook_attach(const struct link *link, enum hook hook, enum role role, int program_fd)
{
	if (hook_is_xdp(hook) ? swap_xdp(link, hook, -1, program_fd) :
				attach_at_tc(link, hook, role, program_fd))
		return fail_in("cannot attach to %s at %s", link->name, hook_names[hook] ?: "tc");
	return 0;
}

int hook_replace(const struct attachment *attachment, int program_fd)
{
	const char *name = program_name(attachment->role, attachment->hook);

	if (is_filter(attachment) ? tc_replace(attachment, name, program_fd) :
				    swap_program(attachment, program_fd))
		return fail_in("cannot replace the program on %s", attachment->link->name);
	return 0;
}

int hook_detach(const struct attachment *attachment)
{
	if (is_filter(attachment) ? tc_delete(attachment) : swap_program(attachment, -1))
		return fail_in("cannot detach from %s", attachment->link->name);
	return 0;
}
