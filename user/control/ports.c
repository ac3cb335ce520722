// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "ports.h"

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
	const struct attachment *xdp = port ? survey_find_xdp(survey, port) : NULL;

	if (!xdp)
		return false;
	*entry = (struct pchlb_link){ port->ifindex, link->vlan };
	if (xdp->hook == HOOK_XDP)
		entry->flags = PCHLB_NEXT_HOP_REDIRECT;
	/* Generic XDP cannot see or remove a tag that the NIC took off, and would send it on. */
	else if (carries_vlans(survey, port))
		entry->flags = PCHLB_NEXT_HOP_PUNT;
	return true;
}

int publish_links(const struct balancer *balancer)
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
