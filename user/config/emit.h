/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Printing a document as YAML. */
#ifndef PCHLB_CONFIG_EMIT_H
#define PCHLB_CONFIG_EMIT_H

#include <jansson.h>

#include "base/compiler.h"

int emit_yaml(json_t *document, FILE *out);

#endif
