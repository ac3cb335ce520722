/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From a keepalived.conf to services. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_H

#include "site.h"

/* @path is as for config_import(). */
int keepalived_import(struct site *site, const struct source *source, const char *path);

#endif
