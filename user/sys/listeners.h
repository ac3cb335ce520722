/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The sockets of this network namespace that wait for clients. */
#ifndef PCHLB_SYS_LISTENERS_H
#define PCHLB_SYS_LISTENERS_H

#include "model/address/address.h"

/* TCP that listens, or UDP that is not connected. */
struct listener {
	struct endpoint at;
	bool is_wildcard; /* it is bound to all addresses */
	bool takes[2]; /* indexed by "is IPv4" */
	uint8_t proto;
	uint32_t inode;
};

struct listeners {
	struct listener *items;
	size_t count;
};

int listeners_read(struct listeners *listeners);
void listeners_free(struct listeners *listeners);

/*
 * Whether a UDP socket has asked to be told each datagram's destination, as with IP_PKTINFO. It is
 * -1 if no process that this one may inspect has the socket.
 */
int listener_learns_destination(const struct listener *listener, bool v4);

#endif
