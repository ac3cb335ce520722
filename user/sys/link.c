// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <net/if_arp.h>

#include "link.h"
#include "netlink.h"

static uint16_t vlan_id(const struct nlattr *data)
{
	const struct nlattr *vlan[IFLA_VLAN_MAX + 1];

	nested_attrs(data, vlan);
	if (!vlan[IFLA_VLAN_ID] || !vlan[IFLA_VLAN_PROTOCOL] ||
	    mnl_attr_get_u16(vlan[IFLA_VLAN_PROTOCOL]) != htons(ETH_P_8021Q))
		return 0;
	return mnl_attr_get_u16(vlan[IFLA_VLAN_ID]);
}

static void on_link(const struct nlmsghdr *reply, void *data)
{
	const struct nlattr *attrs[IFLA_MAX + 1], *info[IFLA_INFO_MAX + 1], *xdp[IFLA_XDP_MAX + 1];
	const struct ifinfomsg *header = mnl_nlmsg_get_payload(reply);
	struct links *links = data;
	struct link *link = append(links->items, links->count);

	reply_attrs(reply, sizeof(*header), attrs);
	nested_attrs(attrs[IFLA_LINKINFO], info);
	nested_attrs(attrs[IFLA_XDP], xdp);
	snprintf(link->name, sizeof(link->name), "%s", attr_string(attrs[IFLA_IFNAME]));
	snprintf(link->kind, sizeof(link->kind), "%s", attr_string(info[IFLA_INFO_KIND]));
	link->ifindex = header->ifi_index;
	link->type = header->ifi_type;
	link->flags = header->ifi_flags;
	link->parent = attrs[IFLA_LINK_NETNSID] ? 0 : attr_u32(attrs[IFLA_LINK]);
	link->peer = link_is(link, "veth") ? attr_u32(attrs[IFLA_LINK]) : 0;
	link->peer_namespace =
		attrs[IFLA_LINK_NETNSID] ? (int)attr_u32(attrs[IFLA_LINK_NETNSID]) : -1;
	link->master = attr_u32(attrs[IFLA_MASTER]);
	if (attrs[IFLA_ADDRESS] &&
	    mnl_attr_get_payload_len(attrs[IFLA_ADDRESS]) == sizeof(link->mac))
		memcpy(link->mac, mnl_attr_get_payload(attrs[IFLA_ADDRESS]), sizeof(link->mac));
	link->mtu = attr_u32(attrs[IFLA_MTU]);
	link->xdp_native = attr_u32(xdp[IFLA_XDP_DRV_PROG_ID]);
	link->xdp_generic = attr_u32(xdp[IFLA_XDP_SKB_PROG_ID]);
	if (link_is(link, "vlan"))
		link->vlan = vlan_id(info[IFLA_INFO_DATA]);
}

static int compare_links(const void *a, const void *b)
{
	return COMPARE(((const struct link *)a)->ifindex, ((const struct link *)b)->ifindex);
}

int links_read(struct links *links)
{
	struct request request;

	request_start(&request, RTM_GETLINK, NLM_F_DUMP, sizeof(struct ifinfomsg));
	mnl_attr_put_u32(&request.header, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
	if (request_send(&request, on_link, links))
		return fail_in("%s", "cannot list the interfaces");
	sort(links->items, links->count, sizeof(struct link), compare_links);
	return 0;
}

const struct link *link_by_index(const struct links *links, uint32_t ifindex)
{
	struct link key = { .ifindex = ifindex };

	return search(&key, links->items, links->count, sizeof(key), compare_links);
}

const struct link *link_under(const struct links *links, const struct link *link)
{
	return link && link_is(link, "vlan") ? link_by_index(links, link->parent) : NULL;
}

const struct link *link_vrf(const struct links *links, const struct link *link)
{
	while (link && !link_is(link, "vrf"))
		link = link_by_index(links, link->master);
	return link;
}

const struct link *link_by_name(const struct links *links, const char *name)
{
	const struct link *link = link_by_index(links, if_nametoindex(name));

	if (!link)
		set_failure("there is no interface %s; 'ip link' lists them", quoted(name).s);
	else if (link->type != ARPHRD_ETHER)
		set_failure("%s is not an Ethernet interface; name the one that traffic arrives on",
			    quoted(name).s);
	else
		return link;
	return NULL;
}
