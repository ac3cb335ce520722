/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Where a service finds its backends: among the containers that carry a label. */
#ifndef PCHLB_MODEL_SERVICE_DISCOVER_H
#define PCHLB_MODEL_SERVICE_DISCOVER_H

#include "base/compiler.h"

/* It has no padding, so that memcmp() compares two. */
struct discover {
	uint32_t port;
	char label[256]; /* KEY or KEY=VALUE */
	char socket[108];
	char network[128]; /* empty for any */
};

extern const struct discover no_discover; /* the defaults */

#endif
