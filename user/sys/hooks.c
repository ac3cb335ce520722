// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <unistd.h>

#include "hooks.h"
#include "netlink.h"
#include "system.h"
#include "tc.h"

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
	__u32 len = sizeof(info);

	if (fd < 0 || bpf_obj_get_info_by_fd(fd, &info, &len)) {
		if (errno != ENOENT)
			surveying->error = fail_system("cannot inspect the program on %s",
						       attachment.link->name);
		return;
	}
	for_each(program, programs, ARRAY_SIZE(programs)) {
		if (!strcmp(program->name, info.name)) {
			attachment.role = program->role;
			attachment.misplaced =
				program->hook == HOOK_XDP && attachment.hook == HOOK_XDP_GENERIC;
			*append(survey->items, survey->count) = attachment;
		}
	}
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

static int replace_xdp(const struct attachment *attachment, int new_fd)
{
	int old_fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(attachment->program);

	if (old_fd < 0)
		return fail_system("cannot open program %u", attachment->program);
	return swap_xdp(attachment->link, attachment->hook, old_fd, new_fd);
}

int hook_attach(const struct link *link, enum hook hook, enum role role, int program_fd)
{
	if (hook_is_xdp(hook) ? swap_xdp(link, hook, -1, program_fd) :
				tc_add(link, hook, program_name(role, hook), program_fd))
		return fail_in("cannot attach to %s at %s", link->name, hook_names[hook] ?: "tc");
	return 0;
}

int hook_replace(const struct attachment *attachment, int program_fd)
{
	const char *name = program_name(attachment->role, attachment->hook);

	if (hook_is_xdp(attachment->hook) ? replace_xdp(attachment, program_fd) :
					    tc_replace(attachment, name, program_fd))
		return fail_in("cannot replace the program on %s", attachment->link->name);
	return 0;
}

int hook_detach(const struct attachment *attachment)
{
	if (hook_is_xdp(attachment->hook) ? replace_xdp(attachment, -1) : tc_delete(attachment))
		return fail_in("cannot detach from %s", attachment->link->name);
	return 0;
}
