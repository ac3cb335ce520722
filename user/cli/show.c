// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "show.h"

int view_take(struct view *view, const struct args *args, enum view_extent extent)
{
	struct service_key key;
	BALANCER(balancer);

	if (args->count && service_key_parse(args->words[0], &key))
		return EXIT_USAGE;
	if (balancer_open(&balancer, READ) || view_read(view, &balancer, args->count ? &key : NULL))
		return -1;
	return extent == WITH_NAT_LOAD ? view_add_nat_load(view, &balancer) : 0;
}

int show(const struct args *args, enum view_extent extent, void (*print)(const struct view *view))
{
	struct view view __cleanup(view_free) = {};
	int result = view_take(&view, args, extent);

	if (!result)
		print(&view);
	return result;
}
