/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The daemon. It keeps nothing that matters: it reads the services from the kernel, works out
 * health and discovered backends, and writes them back like any other command.
 */
#ifndef PCHLB_DAEMON_DAEMON_H
#define PCHLB_DAEMON_DAEMON_H

#include "config/config.h"

/* Like config_read(). The daemon calls it at its start, and on SIGHUP. */
typedef int (*read_config_fn)(struct config *config, const char *path);

/* Returns on SIGTERM or SIGINT, or at once if the file cannot be applied. */
int daemon_run(const char *path, read_config_fn read);

#endif
