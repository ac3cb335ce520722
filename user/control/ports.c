// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "ports.h"
#include "sys/nics.h"

/* An interface that has the balancer in native XDP. */
struct native_port {
	const struct link *link;
	struct nics nics;
};

struct native_ports {
	struct native_port *items;
	size_t count;
};

static struct native_ports native_ports_read(const struct survey *survey)
{
	struct native_ports ports = {};

	for_each(attachment, survey->items, survey->count)
		if (attachment->hook == HOOK_XDP)
			*append(ports.items, ports.count) =
				(struct native_port){ attachment->link,
						      nics_read(attachment->link) };
	return ports;
}

static void native_ports_free(struct native_ports *ports)
{
	for_each(port, ports->items, ports->count)
		nics_free(&port->nics);
	free(ports->items);
}

/* One flag serves all the ports that a packet may come from, so each must be able to redirect. */
static uint16_t native_flags(const struct native_ports *ports, const struct link *link)
{
	for_each(target, ports->items, ports->count) {
		if (target->link != link)
			continue;
		if (!xdp_can_return(&target->nics))
			return PCHLB_NEXT_HOP_PUNT;
		for_each(source, ports->items, ports->count)
			if (!xdp_can_redirect(&source->nics, &target->nics))
				return 0;
	}
	return PCHLB_NEXT_HOP_REDIRECT;
}

static bool carries_vlans(const struct survey *survey, const struct link *port)
{
	for_each(link, survey->links.items, survey->links.count)
		if (link_is(link, "vlan") && link->parent == port->ifindex)
			return true;
	return false;
}

/* How XDP can transmit for @link. False if it has no part in that. */
static bool describe_link(const struct survey *survey, const struct native_ports *ports,
			  const struct link *link, struct pchlb_link *entry)
{
	const struct link *port = link->vlan ? link_by_index(&survey->links, link->parent) : link;
	const struct attachment *xdp = port ? survey_find_xdp(survey, port) : NULL;

	if (!xdp)
		return false;
	*entry = (struct pchlb_link){ port->ifindex, link->vlan };
	if (xdp->hook == HOOK_XDP)
		entry->flags = native_flags(ports, port);
	/* Generic XDP cannot see or remove a tag that the NIC took off, and would send it on. */
	else if (carries_vlans(survey, port))
		entry->flags = PCHLB_NEXT_HOP_PUNT;
	return true;
}

int publish_links(const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;
	struct native_ports ports __cleanup(native_ports_free) = native_ports_read(survey);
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
		if (!link || !describe_link(survey, &ports, link, &entry))
			bpf_map_delete_elem(fd, &ifindex);
	}
	for_each(link, survey->links.items, survey->links.count) {
		if (!describe_link(survey, &ports, link, &entry) ||
		    (!bpf_map_lookup_elem(fd, &link->ifindex, &old) &&
		     !memcmp(&old, &entry, sizeof(old))))
			continue;
		if (bpf_map_update_elem(fd, &link->ifindex, &entry, BPF_ANY))
			return fail_system("cannot record the interface %s", link->name);
	}
	return 0;
}

const struct link *outdated_link(const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;
	struct native_ports ports __cleanup(native_ports_free) = native_ports_read(survey);
	int fd = maps_fd(&balancer->maps, MAP_LINKS);
	struct pchlb_link old;

	for_each(port, ports.items, ports.count)
		if (!bpf_map_lookup_elem(fd, &port->link->ifindex, &old) &&
		    old.flags & PCHLB_NEXT_HOP_REDIRECT &&
		    !(native_flags(&ports, port->link) & PCHLB_NEXT_HOP_REDIRECT))
			return port->link;
	return NULL;
}
