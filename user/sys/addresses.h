/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The addresses of this host. */
#ifndef PCHLB_SYS_ADDRESSES_H
#define PCHLB_SYS_ADDRESSES_H

#include "model/address/address.h"

struct host_address {
	union pchlb_addr addr;
	uint32_t ifindex;
	uint8_t bits; /* of its subnet, as in struct prefix */
};

struct host_addresses {
	struct host_address *items;
	size_t count;
};

/* Reads those of global scope that are ready for use, in both families. */
int host_addresses_read(struct host_addresses *addresses);
void host_addresses_free(struct host_addresses *addresses);

#endif
