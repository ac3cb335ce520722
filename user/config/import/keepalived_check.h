/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From the checkers of a real server to a check. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_CHECK_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_CHECK_H

#include "keepalived_values.h"

/* The type is CHECK_NONE if @server, whose address is @at, has no checker that we can run. */
struct check keepalived_check(struct site *site, const struct service *service,
			      struct statement *server, const struct endpoint *at);

#endif
