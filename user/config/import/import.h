/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading another balancer's configuration. */
#ifndef PCHLB_CONFIG_IMPORT_IMPORT_H
#define PCHLB_CONFIG_IMPORT_IMPORT_H

#include "config/config.h"
#include "config/source.h"

/*
 * Reads a keepalived.conf, or ipvsadm's rules or listing, and warns of all that has no equivalent.
 * @path is the file that @source came from. If it is NULL, no other file is included.
 */
int config_import(struct config *config, const struct source *source, const char *path);

#endif
