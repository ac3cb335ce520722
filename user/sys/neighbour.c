// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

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

struct entry {
	uint16_t state;
	bool is_fixed; /* by the operator or another program */
	uint64_t silent_ms;
};

static void on_entry(const struct nlmsghdr *reply, void *data)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[NDA_MAX + 1];
	struct entry *entry = data;

	reply_attrs(reply, sizeof(*header), attrs);
	entry->state = header->ndm_state;
	entry->is_fixed = header->ndm_state & (NUD_PERMANENT | NUD_NOARP) ||
			  header->ndm_flags & NTF_EXT_LEARNED;
	if (attrs[NDA_CACHEINFO]) {
		const struct nda_cacheinfo *ages = mnl_attr_get_payload(attrs[NDA_CACHEINFO]);

		entry->silent_ms = ages->ndm_confirmed * 1000ULL / sysconf(_SC_CLK_TCK);
	}
}

/* All zeros if there is none. */
static struct entry read_entry(uint32_t ifindex, const union pchlb_addr *addr)
{
	struct entry entry = {};
	struct request request;

	start(&request, RTM_GETNEIGH, 0, ifindex, addr);
	request_send(&request, on_entry, &entry);
	return entry;
}

bool neighbour_is_known(uint32_t ifindex, const union pchlb_addr *addr)
{
	return read_entry(ifindex, addr).state & ~(NUD_INCOMPLETE | NUD_FAILED);
}

bool neighbour_confirm(uint32_t ifindex, const union pchlb_addr *addr, uint64_t ms)
{
	struct entry entry = read_entry(ifindex, addr);
	struct request request;

	if (entry.is_fixed)
		return true;
	/* In the other states, the kernel is asking already or does so for the next packet. */
	if (!(entry.state & (NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE)))
		return false;
	if (entry.silent_ms < ms)
		return true;
	if (entry.state & NUD_PROBE)
		return false;
	start(&request, RTM_NEWNEIGH, 0, ifindex, addr)->ndm_state = NUD_PROBE;
	request_send(&request, NULL, NULL);
	return false;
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
