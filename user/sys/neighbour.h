/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The kernel's neighbour table. */
#ifndef PCHLB_SYS_NEIGHBOUR_H
#define PCHLB_SYS_NEIGHBOUR_H

#include "abi/host.h"
#include "model/address.h"

/* Whether the kernel has a link address for it. */
bool neighbour_is_known(uint32_t ifindex, const union pchlb_addr *addr);
/* Has the kernel ask for one that it does not know. */
int neighbour_solicit(uint32_t ifindex, const union pchlb_addr *addr);
/* The caller frees *neighbours, also after a failure. */
int neighbours_permanent(struct pchlb_neighbour **neighbours, size_t *count);

#endif
