// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/memory.h"
#include "neighbour.h"
#include "netlink.h"

static struct ndmsg *start(struct request *request, uint16_t type, uint16_t flags, uint32_t ifindex,
			   const union pchlb_addr *addr)
{
	struct ndmsg *header = request_start(request, type, flags, sizeof(*header));

	header->ndm_family = addr_family(addr);
	header->ndm_ifindex = (int)ifindex;
	request_put_addr(request, NDA_DST, addr);
	return header;
}

static void on_neighbour(const struct nlmsghdr *reply, void *data)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(reply);

	*(bool *)data = header->ndm_state & ~(NUD_INCOMPLETE | NUD_FAILED);
}

bool neighbour_is_known(uint32_t ifindex, const union pchlb_addr *addr)
{
	struct request request;
	bool known = false;

	start(&request, RTM_GETNEIGH, 0, ifindex, addr);
	request_send(&request, on_neighbour, &known);
	return known;
}

struct listing {
	struct pchlb_neighbour *items;
	size_t count;
};

static void on_listed(const struct nlmsghdr *reply, void *data)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[NDA_MAX + 1];
	struct listing *listing = data;

	if (!(header->ndm_state & NUD_PERMANENT))
		return;
	reply_attrs(reply, sizeof(*header), attrs);
	*append(listing->items, listing->count) =
		(struct pchlb_neighbour){ attr_addr(attrs[NDA_DST]), header->ndm_ifindex };
}

int neighbours_permanent(struct pchlb_neighbour **neighbours, size_t *count)
{
	struct listing listing = {};
	struct request request;
	int error;

	request_start(&request, RTM_GETNEIGH, NLM_F_DUMP, sizeof(struct ndmsg));
	error = request_send(&request, on_listed, &listing);
	*neighbours = listing.items;
	*count = listing.count;
	return error ? fail_in("%s", "cannot list the neighbours") : 0;
}

int neighbour_solicit(uint32_t ifindex, const union pchlb_addr *addr)
{
	struct request request;

	start(&request, RTM_NEWNEIGH, NLM_F_CREATE, ifindex, addr)->ndm_flags = NTF_USE;
	return request_send(&request, NULL, NULL);
}
