/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The kernel's neighbour table. */
#ifndef PCHLB_SYS_NEIGHBOUR_H
#define PCHLB_SYS_NEIGHBOUR_H

#include "abi/host.h"
#include "model/address/address.h"

/* At one time, so that looking does not flood the link or the neighbour table. */
#define MAX_SOLICITED 256

/* Whether the kernel has a link address for it. */
bool neighbour_is_known(uint32_t ifindex, const union pchlb_addr *addr);
/* Has the kernel ask for one that it does not know. */
int neighbour_solicit(uint32_t ifindex, const union pchlb_addr *addr);
/*
 * Whether it has answered within the last @ms milliseconds, or is not one that the kernel asks.
 * If not, the kernel is made to ask now, so that a later call can tell.
 */
bool neighbour_confirm(uint32_t ifindex, const union pchlb_addr *addr, uint64_t ms);
/* The caller frees *neighbours, also after a failure. */
int neighbours_permanent(struct pchlb_neighbour **neighbours, size_t *count);

#endif
