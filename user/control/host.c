// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "host.h"
#include "sys/neighbour.h"
#include "sys/rule.h"

struct arrivals {
	const struct links *links;
	struct arrival {
		struct pchlb_arrival key;
		uint32_t ifindex;
	} *items;
	size_t count;
};

static int compare_arrivals(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct pchlb_arrival));
}

static int compare_neighbours(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct pchlb_neighbour));
}

/* Deletes the keys that are not at the start of one of the sorted @items. */
static void delete_others(int fd, const void *items, size_t count, size_t size,
			  int (*compare)(const void *, const void *))
{
	union {
		struct pchlb_arrival arrival;
		struct pchlb_neighbour neighbour;
	} key, next;
	bool more = !bpf_map_get_next_key(fd, NULL, &next);

	while (more) {
		key = next;
		more = !bpf_map_get_next_key(fd, &key, &next);
		if (!search(&key, items, count, size, compare))
			bpf_map_delete_elem(fd, &key);
	}
}

static void add_arrival(struct arrivals *arrivals, struct pchlb_arrival key,
			const struct link *owner, const struct link *receiver)
{
	memcpy(key.mac, owner->mac, sizeof(key.mac));
	for_each(arrival, arrivals->items, arrivals->count)
		if (!compare_arrivals(&arrival->key, &key))
			return;
	*append(arrivals->items, arrivals->count) = (struct arrival){ key, receiver->ifindex };
}

/* Adds the frames for @link and for all that is stacked on it. @key says where they are seen. */
/* NOLINTNEXTLINE(misc-no-recursion): the kernel stacks interfaces at most eight deep */
static void add_stack(struct arrivals *arrivals, struct pchlb_arrival key, const struct link *link)
{
	const struct link *master = link_by_index(arrivals->links, link->master);

	if (master && !link_is(master, "vrf")) {
		add_stack(arrivals, key, master);
		add_arrival(arrivals, key, link, master);
		return;
	}
	add_arrival(arrivals, key, link, link);
	for_each(upper, arrivals->links->items, arrivals->links->count) {
		if (upper->parent != link->ifindex ||
		    !(link_is(upper, "vlan") || link_is(upper, "macvlan")))
			continue;
		add_stack(arrivals, (struct pchlb_arrival){ key.ifindex, key.vlan ?: upper->vlan },
			  upper);
	}
}

/* A program on a bond runs on its members. */
static bool runs_balancer(const struct survey *survey, const struct link *link)
{
	const struct link *master = link_by_index(&survey->links, link->master);

	return survey_find(survey, link, ROLE_BALANCER) ||
	       (master && link_is(master, "bond") && survey_find_xdp(survey, master));
}

static bool is_named(const struct rules *rules, const char *interface)
{
	for_each(rule, rules->items, rules->count)
		if (!strcmp(rule->interface, interface))
			return true;
	return false;
}

/*
 * Interfaces with the same number are routed alike. 0 is for the main table and the common rules.
 */
static uint32_t routing_class(const struct links *links, const struct rules *rules,
			      uint32_t ifindex)
{
	const struct link *link = link_by_index(links, ifindex), *vrf = link_vrf(links, link);

	if (is_named(rules, link->name))
		return ifindex;
	return vrf ? vrf->ifindex : 0;
}

/* @arrivals is sorted, so those of one port are together. */
static int publish_sharing(struct pchlb_state *state, const struct arrivals *arrivals)
{
	struct rules rules __cleanup(rules_free) = {};
	enum pchlb_route_sharing sharing;
	uint32_t previous = 0;

	if (rules_read(&rules))
		return -1;
	sharing = is_named(&rules, "lo") ? PCHLB_SHARE_BY_PORT : PCHLB_SHARE_ALL;
	for_each(arrival, arrivals->items, arrivals->count) {
		uint32_t class = routing_class(arrivals->links, &rules, arrival->ifindex);

		if (class)
			sharing = max(sharing, PCHLB_SHARE_BY_PORT);
		if (arrival > arrivals->items && arrival[-1].key.ifindex == arrival->key.ifindex &&
		    class != previous)
			sharing = PCHLB_SHARE_NONE;
		previous = class;
	}
	if (state->route_sharing != sharing)
		state->route_sharing = sharing;
	return 0;
}

int publish_arrivals(const struct balancer *balancer, const struct survey *survey)
{
	int fd = maps_fd(&balancer->maps, MAP_ARRIVALS), result = 0;
	struct arrivals arrivals = { &survey->links };

	for_each(link, survey->links.items, survey->links.count)
		if (runs_balancer(survey, link))
			add_stack(&arrivals, (struct pchlb_arrival){ link->ifindex }, link);
	sort(arrivals.items, arrivals.count, sizeof(*arrivals.items), compare_arrivals);
	delete_others(fd, arrivals.items, arrivals.count, sizeof(*arrivals.items),
		      compare_arrivals);
	for_each(arrival, arrivals.items, arrivals.count) {
		uint32_t old;

		if (!result &&
		    (bpf_map_lookup_elem(fd, &arrival->key, &old) || old != arrival->ifindex) &&
		    bpf_map_update_elem(fd, &arrival->key, &arrival->ifindex, BPF_ANY))
			result = fail_system("cannot record this host's MAC addresses");
	}
	if (!result)
		result = publish_sharing(balancer->state, &arrivals);
	free(arrivals.items);
	return result;
}

int publish_permanent_neighbours(const struct balancer *balancer)
{
	int fd = maps_fd(&balancer->maps, MAP_PERMANENT);
	struct pchlb_neighbour *neighbours __free = NULL;
	uint32_t unused = 0;
	size_t count;

	if (neighbours_permanent(&neighbours, &count))
		return -1;
	sort(neighbours, count, sizeof(*neighbours), compare_neighbours);
	delete_others(fd, neighbours, count, sizeof(*neighbours), compare_neighbours);
	/* One that finds no room is only asked for its address in vain. */
	for_each(neighbour, neighbours, min(count, PCHLB_MAX_PERMANENT))
		if (bpf_map_lookup_elem(fd, neighbour, &unused))
			bpf_map_update_elem(fd, neighbour, &unused, BPF_ANY);
	return 0;
}
