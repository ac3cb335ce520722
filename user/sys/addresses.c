// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "addresses.h"
#include "netlink.h"

static void on_address(const struct nlmsghdr *reply, void *data)
{
	const struct ifaddrmsg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[IFA_MAX + 1];
	struct host_addresses *addresses = data;

	if ((header->ifa_family != AF_INET && header->ifa_family != AF_INET6) ||
	    header->ifa_scope != RT_SCOPE_UNIVERSE || header->ifa_flags & IFA_F_TENTATIVE)
		return;
	reply_attrs(reply, sizeof(*header), attrs);
	*append(addresses->items, addresses->count) = (struct host_address){
		attr_addr(attrs[IFA_LOCAL] ? attrs[IFA_LOCAL] : attrs[IFA_ADDRESS]),
		header->ifa_index,
		header->ifa_prefixlen + (header->ifa_family == AF_INET ? 96 : 0),
	};
}

int host_addresses_read(struct host_addresses *addresses)
{
	struct request request;

	request_start(&request, RTM_GETADDR, NLM_F_DUMP, sizeof(struct ifaddrmsg));
	if (request_send(&request, on_address, addresses))
		return fail_in("%s", "cannot read this host's addresses");
	return 0;
}

void host_addresses_free(struct host_addresses *addresses)
{
	free(addresses->items);
}
