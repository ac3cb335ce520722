/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From ipvsadm's rules, or its listing, to services. */
#ifndef PCHLB_CONFIG_IMPORT_IPVS_H
#define PCHLB_CONFIG_IMPORT_IPVS_H

#include "site.h"

/* Cuts @text up. */
int ipvs_import(struct site *site, char *text, bool is_listing);

#endif
