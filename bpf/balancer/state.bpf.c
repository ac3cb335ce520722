// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The global variables. Their first values are for what "ip link" or "tc" loads. */
#include "abi/layout.h"
#include "lib/kernel.h"

struct pchlb_state state SEC(PCHLB_STATE_MAP) = {
	.layout = PCHLB_LAYOUT,
	.limits = PCHLB_DEFAULT_LIMITS,
};

const struct pchlb_bounds bounds SEC(PCHLB_BOUNDS_MAP) = PCHLB_BOUNDS(PCHLB_DEFAULT_ARENA_LINES,
								      PCHLB_DEFAULT_BACKENDS,
								      PCHLB_DEFAULT_NAT_FLOWS);
