// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "show.h"

int view_take(struct view *view, const struct args *args)
{
	struct service_key key;
	BALANCER(balancer);

	if (args->count && service_key_parse(args->words[0], &key))
		return EXIT_USAGE;
	if (balancer_open(&balancer, READ))
		return -1;
	return view_read(view, &balancer, args->count ? &key : NULL);
}

int show(const struct args *args, void (*print)(const struct view *view))
{
	struct view view __cleanup(view_free) = {};
	int result = view_take(&view, args);

	if (!result)
		print(&view);
	return result;
}
