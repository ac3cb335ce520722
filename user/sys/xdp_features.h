/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What a driver says that its XDP can do, from the generic netlink family "netdev". */
#ifndef PCHLB_SYS_XDP_FEATURES_H
#define PCHLB_SYS_XDP_FEATURES_H

#include "base/compiler.h"

/* False if the kernel does not tell, as before Linux 6.3. */
bool xdp_features_read(uint32_t ifindex, uint64_t *features);

#endif
