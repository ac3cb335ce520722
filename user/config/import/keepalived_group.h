/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The addresses of a virtual_server_group. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_GROUP_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_GROUP_H

#include "keepalived_values.h"

struct vip_range {
	struct endpoint first;
	uint32_t count;
};

/* One line of a group: an address, a range or a prefix, and perhaps a port. */
int vip_range_parse(struct statement *line, struct vip_range *range);
struct endpoint vip_range_at(const struct vip_range *range, uint32_t position);

#endif
