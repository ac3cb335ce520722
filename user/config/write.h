/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Printing a configuration file. */
#ifndef PCHLB_CONFIG_WRITE_H
#define PCHLB_CONFIG_WRITE_H

#include "config.h"

int config_print(const struct config *config, bool as_json, FILE *out);

#endif
