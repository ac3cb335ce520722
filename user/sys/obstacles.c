// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>

#include "obstacles.h"
#include "system.h"
#include "tc.h"
#include "tcx.h"
#include "verdicts.h"

#define OUR_PREFIX "pchlb_"

static const char *const role_names[] = {
	[ROLE_BALANCER] = "balancer",
	[ROLE_PUNT_HANDLER] = "punt handler",
	[ROLE_EGRESS] = "egress program",
	[ROLE_AGENT] = "agent",
};

struct search {
	const struct attachment *ours;
	struct obstacles found;
	uint16_t our_priority; /* 0 until the list has reached our filter */
	uint16_t last_priority;
};

struct suspect {
	struct text name;
	unsigned int verdicts;
};

/* Our own programs share the packets among themselves, so they are never in each other's way. */
static struct suspect inspect_program(uint32_t id)
{
	int fd __cleanup(close_fd) = bpf_prog_get_fd_by_id(id);
	struct bpf_prog_info info = {};

	if (read_bpf_info(fd, &info, sizeof(info)) ||
	    !strncmp(info.name, OUR_PREFIX, strlen(OUR_PREFIX)))
		return (struct suspect){ .verdicts = VERDICT_NEXT };
	return (struct suspect){ text("%s%s(id %u)", info.name, info.name[0] ? " " : "", id),
				 verdicts_of_program(fd) };
}

/* A program that only drops some packets and hands on the rest is doing its job. */
static void judge(struct search *search, struct obstacle obstacle, struct text name,
		  unsigned int verdicts)
{
	const struct attachment *ours = search->ours;

	obstacle.total = !(verdicts & VERDICT_NEXT);
	if (!obstacle.total && !(verdicts & VERDICT_TAKE))
		return;
	obstacle.what = text("the %s runs first at the %s of %s, and %s pchlb's %s", name.s,
			     direction_name(ours->hook), ours->link->name,
			     obstacle.total ? "lets no packet reach" : "may keep packets from",
			     role_names[ours->role]);
	*append(search->found.items, search->found.count) = obstacle;
}

static void search_tcx(struct search *search)
{
	const struct attachment *ours = search->ours;
	struct tcx_programs programs;

	tcx_list(ours->link, ours->hook, &programs);
	for (size_t i = 0; i < programs.count && programs.ids[i] != ours->program; i++) {
		struct suspect suspect = inspect_program(programs.ids[i]);
		struct obstacle obstacle = {
			.remedy = text("make it return TCX_NEXT for pchlb's packets, or detach it"),
			.tcx = true,
			.program = programs.ids[i],
			.bpf_link = programs.links[i],
		};

		judge(search, obstacle, text("tcx program %s", suspect.name.s), suspect.verdicts);
	}
}

static struct suspect inspect_bpf_filter(const struct nlattr *const *bpf)
{
	const struct nlattr *code = bpf[TCA_BPF_OPS];
	struct suspect suspect = { text("of classic BPF"), VERDICT_ANY };

	if (code)
		suspect.verdicts = verdicts_of_classic(mnl_attr_get_payload(code),
						       mnl_attr_get_payload_len(code) /
							       sizeof(struct sock_filter));
	else
		suspect = inspect_program(attr_u32(bpf[TCA_BPF_ID]));
	/* Otherwise the program returns a class, and the filter's actions decide. */
	if (!(attr_u32(bpf[TCA_BPF_FLAGS]) & TCA_BPF_FLAG_ACT_DIRECT))
		suspect.verdicts = VERDICT_ANY;
	return suspect;
}

static bool may_see_our_packets(uint16_t protocol)
{
	return protocol == ETH_P_ALL || protocol == ETH_P_IP || protocol == ETH_P_IPV6 ||
	       protocol == ETH_P_8021Q;
}

/* The kernel lists the filters of a chain in the order in which they run. */
static void on_filter(const struct nlmsghdr *reply, void *data)
{
	const struct nlattr *attrs[TCA_MAX + 1], *bpf[TCA_BPF_MAX + 1];
	const struct tcmsg *tc = mnl_nlmsg_get_payload(reply);
	struct obstacle obstacle = { .priority = TC_H_MAJ(tc->tcm_info) >> 16 };
	uint16_t protocol = ntohs(TC_H_MIN(tc->tcm_info));
	struct search *search = data;
	struct suspect suspect;

	reply_attrs(reply, sizeof(*tc), attrs);
	/* An entry with no handle only heads the filters of its priority. */
	if (search->our_priority || !tc->tcm_handle || attr_u32(attrs[TCA_CHAIN]))
		return;
	if (!strcmp(attr_string(attrs[TCA_KIND]), "bpf")) {
		nested_attrs(attrs[TCA_OPTIONS], bpf);
		obstacle.program = attr_u32(bpf[TCA_BPF_ID]);
		suspect = inspect_bpf_filter(bpf);
	} else if (obstacle.priority != search->last_priority) {
		suspect = (struct suspect){ text("of kind %s", attr_string(attrs[TCA_KIND])),
					    VERDICT_ANY };
	} else {
		return;
	}
	search->last_priority = obstacle.priority;
	if (obstacle.program == search->ours->program)
		search->our_priority = obstacle.priority;
	else if (may_see_our_packets(protocol))
		judge(search, obstacle,
		      text("tc filter %s with priority %u", suspect.name.s, obstacle.priority),
		      suspect.verdicts | (protocol == ETH_P_ALL ? 0 : VERDICT_NEXT));
}

struct obstacles obstacles_before(const struct attachment *ours)
{
	struct search search = { ours };

	search_tcx(&search);
	if (!ours->tcx && tc_dump_filters(ours->link, ours->hook, on_filter, &search))
		warn("cannot list the tc filters of %s: %s", ours->link->name, failure());
	for_each(obstacle, search.found.items, search.found.count)
		if (!obstacle->tcx)
			obstacle->remedy = text(
				"make it continue (TC_ACT_UNSPEC), or give it a priority above %u",
				search.our_priority);
	return search.found;
}
