// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <fnmatch.h>
#include <net/if_arp.h>

#include "patterns.h"

/* The kernel allows these characters in a name, and an interface that has the name comes first. */
bool interface_is_pattern(const char *name)
{
	return strpbrk(name, "*?[") && !if_nametoindex(name);
}

static bool matches(const struct interface *pattern, const struct link *link)
{
	return link->type == ARPHRD_ETHER && !fnmatch(pattern->name, link->name, 0);
}

bool interface_exists(const struct links *links, const struct interface *wanted)
{
	if (!interface_is_pattern(wanted->name))
		return link_by_index(links, if_nametoindex(wanted->name));
	for_each(link, links->items, links->count)
		if (matches(wanted, link))
			return true;
	return false;
}

static bool has_link(const struct interfaces *interfaces, const struct link *link)
{
	for_each(interface, interfaces->items, interfaces->count)
		if (if_nametoindex(interface->name) == link->ifindex)
			return true;
	return false;
}

struct interfaces interfaces_expand(const struct links *links, const struct interfaces *wanted,
				    bool keep_missing)
{
	struct interfaces named __cleanup(interfaces_free) = {};
	struct interfaces all = {};

	for_each(entry, wanted->items, wanted->count) {
		if (interface_is_pattern(entry->name) ||
		    !(keep_missing || interface_exists(links, entry)))
			continue;
		*append(named.items, named.count) = *entry;
		*append(all.items, all.count) = *entry;
	}
	for_each(entry, wanted->items, wanted->count) {
		if (!interface_is_pattern(entry->name))
			continue;
		/* Adding refuses an interface that an earlier pattern has matched. */
		for_each(link, links->items, links->count)
			if (matches(entry, link) && !has_link(&named, link))
				interfaces_add(&all, link->name, entry->hook);
	}
	return all;
}
