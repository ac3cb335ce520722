// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "model/service/addresses.h"
#include "show.h"
#include "words.h"

int view_take(struct view *view, const struct args *args, enum view_extent extent)
{
	struct service_key key;
	int result = args->count ? service_word_parse(args->words[0], &key) : 0;
	BALANCER(balancer);

	if (result)
		return result;
	if (balancer_open(&balancer, READ) ||
	    view_read(view, &balancer, args->count ? &key : NULL) ||
	    (extent == WITH_NAT_LOAD && view_add_nat_load(view, &balancer)))
		return -1;
	if (extent != COUNTERS_ONLY)
		return view_add_connections(view, &balancer);
	services_join(&view->services);
	return 0;
}

int show(const struct args *args, enum view_extent extent, void (*print)(const struct view *view))
{
	struct view view __cleanup(view_free) = {};
	int result = view_take(&view, args, extent);

	if (!result)
		print(&view);
	return result;
}
