/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From the block of a virtual_server to one service. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_SERVER_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_SERVER_H

#include "keepalived_values.h"

int keepalived_add_service(struct site *site, struct statement *block,
			   const struct service_key *key);

#endif
