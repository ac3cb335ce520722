/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading a configuration file, from its top level. */
#ifndef PCHLB_CONFIG_READ_H
#define PCHLB_CONFIG_READ_H

#include "config.h"
#include "source.h"

/* Reads and checks a whole file. A service has slots only if the file names some. */
int config_parse(struct config *config, const struct source *source);
int config_read(struct config *config, const char *path);

#endif
