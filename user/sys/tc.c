// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>

#include "netlink.h"
#include "tc.h"

/* A filter's handle remembers whether we added the qdisc, and so should take it away again. */
#define HANDLE_OTHER_QDISC 1
#define HANDLE_OUR_QDISC 0x9c41b

struct listing {
	const struct links *links;
	struct attachment *places; /* the links and hooks that have a qdisc */
	size_t count;
	const struct attachment *place;
	void (*found)(struct attachment filter, void *data);
	void *data;
};

static void start_filter(struct request *request, uint16_t type, uint16_t flags,
			 const struct attachment *filter)
{
	struct tcmsg *tc = request_start(request, type, flags, sizeof(*tc));

	tc->tcm_ifindex = (int)filter->link->ifindex;
	tc->tcm_parent = TC_H_MAKE(TC_H_CLSACT,
				   filter->hook == HOOK_TC ? TC_H_MIN_INGRESS : TC_H_MIN_EGRESS);
	tc->tcm_handle = filter->handle;
	tc->tcm_info = filter->info;
}

int tc_dump_filters(const struct link *link, enum hook hook, reply_fn on_filter, void *data)
{
	struct request request;

	start_filter(&request, RTM_GETTFILTER, NLM_F_DUMP, &(struct attachment){ link, hook });
	return request_send(&request, on_filter, data);
}

static void on_qdisc(const struct nlmsghdr *reply, void *data)
{
	const struct tcmsg *tc = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[TCA_MAX + 1];
	struct listing *listing = data;
	const struct link *link = link_by_index(listing->links, tc->tcm_ifindex);
	bool old;

	if (!link || tc->tcm_parent != TC_H_CLSACT)
		return;
	reply_attrs(reply, sizeof(*tc), attrs);
	old = !strcmp(attr_string(attrs[TCA_KIND]), "ingress");
	*append(listing->places, listing->count) =
		(struct attachment){ link, HOOK_TC, .old_qdisc = old };
	if (!strcmp(attr_string(attrs[TCA_KIND]), "clsact"))
		*append(listing->places, listing->count) =
			(struct attachment){ link, HOOK_TC_EGRESS };
}

static int list_places(struct listing *listing)
{
	struct request request;

	request_start(&request, RTM_GETQDISC, NLM_F_DUMP, sizeof(struct tcmsg));
	return request_send(&request, on_qdisc, listing);
}

bool tc_has_old_qdisc(const struct link *link)
{
	struct link only = *link;
	struct listing listing = { .links = &(struct links){ &only, 1 } };
	bool old = !list_places(&listing) && listing.count && listing.places->old_qdisc;

	free(listing.places);
	return old;
}

static void on_filter(const struct nlmsghdr *reply, void *data)
{
	const struct nlattr *attrs[TCA_MAX + 1], *bpf[TCA_BPF_MAX + 1];
	const struct tcmsg *tc = mnl_nlmsg_get_payload(reply);
	struct listing *listing = data;
	struct attachment filter = *listing->place;

	reply_attrs(reply, sizeof(*tc), attrs);
	if (strcmp(attr_string(attrs[TCA_KIND]), "bpf") != 0)
		return;
	nested_attrs(attrs[TCA_OPTIONS], bpf);
	filter.program = attr_u32(bpf[TCA_BPF_ID]);
	filter.handle = tc->tcm_handle;
	filter.info = tc->tcm_info;
	if (filter.program)
		listing->found(filter, listing->data);
}

int tc_list(const struct links *links, void (*found)(struct attachment filter, void *data),
	    void *data)
{
	struct listing listing = { .links = links, .found = found, .data = data };
	int error = list_places(&listing);

	for (size_t i = 0; !error && i < listing.count; i++) {
		listing.place = &listing.places[i];
		error = tc_dump_filters(listing.place->link, listing.place->hook, on_filter,
					&listing);
	}
	free(listing.places);
	return error ? fail_in("%s", "cannot list the tc filters") : 0;
}

static int change_qdisc(const struct link *link, uint16_t type, uint16_t flags)
{
	struct request request;
	struct tcmsg *tc = request_start(&request, type, flags, sizeof(*tc));

	tc->tcm_ifindex = (int)link->ifindex;
	tc->tcm_parent = TC_H_CLSACT;
	tc->tcm_handle = TC_H_MAKE(TC_H_CLSACT, 0);
	mnl_attr_put_strz(&request.header, TCA_KIND, "clsact");
	return request_send(&request, NULL, NULL);
}

static int put_filter(const struct attachment *filter, uint16_t flags, const char *name,
		      int program_fd)
{
	struct request request;
	struct nlattr *options;

	start_filter(&request, RTM_NEWTFILTER, flags, filter);
	mnl_attr_put_strz(&request.header, TCA_KIND, "bpf");
	options = mnl_attr_nest_start(&request.header, TCA_OPTIONS);
	mnl_attr_put_u32(&request.header, TCA_BPF_FD, program_fd);
	mnl_attr_put_strz(&request.header, TCA_BPF_NAME, name);
	mnl_attr_put_u32(&request.header, TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
	mnl_attr_nest_end(&request.header, options);
	return request_send(&request, NULL, NULL);
}

struct census {
	unsigned int filters;
	bool ours; /* the qdisc */
};

static void count_filter(const struct nlmsghdr *reply, void *data)
{
	const struct tcmsg *tc = mnl_nlmsg_get_payload(reply);
	struct census *census = data;

	census->filters++;
	census->ours |= tc->tcm_handle == HANDLE_OUR_QDISC;
}

static struct census take_census(const struct link *link)
{
	struct census census = {};

	if (tc_dump_filters(link, HOOK_TC, count_filter, &census) ||
	    tc_dump_filters(link, HOOK_TC_EGRESS, count_filter, &census))
		census.filters++;
	return census;
}

int tc_add(const struct link *link, enum hook hook, const char *name, int program_fd)
{
	/* Priority 0 lets the kernel pick one that is free. */
	struct attachment filter = { link, hook, .info = htons(ETH_P_ALL) };
	int existed = change_qdisc(link, RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL);

	if (existed && existed != -EEXIST)
		return -1;
	filter.handle = !existed || take_census(link).ours ? HANDLE_OUR_QDISC : HANDLE_OTHER_QDISC;
	if (!put_filter(&filter, NLM_F_CREATE | NLM_F_EXCL, name, program_fd))
		return 0;
	if (!existed)
		change_qdisc(link, RTM_DELQDISC, 0);
	return -1;
}

int tc_replace(const struct attachment *filter, const char *name, int program_fd)
{
	return put_filter(filter, NLM_F_REPLACE, name, program_fd) ? -1 : 0;
}

int tc_delete(const struct attachment *filter)
{
	struct request request;

	start_filter(&request, RTM_DELTFILTER, 0, filter);
	mnl_attr_put_strz(&request.header, TCA_KIND, "bpf");
	if (request_send(&request, NULL, NULL))
		return -1;
	if (filter->handle == HANDLE_OUR_QDISC && !take_census(filter->link).filters)
		change_qdisc(filter->link, RTM_DELQDISC, 0);
	return 0;
}
