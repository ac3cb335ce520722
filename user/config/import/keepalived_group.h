/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The addresses of a virtual_server_group. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_GROUP_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_GROUP_H

#include "keepalived_values.h"

/*
 * One line of a group: an address, a range or a prefix, and perhaps a port. @vip gets the first
 * address.
 */
int vip_range_parse(struct statement *line, struct endpoint *vip, uint32_t *count);

#endif
