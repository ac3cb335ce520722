/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From the checkers of a real server to checks. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_CHECK_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_CHECK_H

#include "keepalived_values.h"

/* Adds to @checked the checks of the real server @server of @service, whose address is @at. */
void keepalived_checks(struct site *site, const struct service *service, struct statement *server,
		       const struct endpoint *at, struct service *checked);

#endif
