/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What ethtool knows of an interface, and the other end of a veth. */
#ifndef PCHLB_SYS_DEVICE_H
#define PCHLB_SYS_DEVICE_H

#include "link.h"

/* Whether a feature, named as the kernel does, is on. */
bool device_has(const char *name, const char *feature);
/* Empty if unknown. */
struct text device_driver(const char *name);
/* Whether one of the driver's private flags is on. */
bool device_has_private(const char *name, const char *flag);
/* The receive queues in use, and the most that it can have. Both are 0 if unknown. */
void device_queues(const char *name, uint32_t *queues, uint32_t *max_queues);
/* Whether the driver tells how it coalesces interrupts. */
bool device_coalesces(const char *name);

struct statistic {
	char name[33];
	uint64_t value;
};

struct statistics {
	struct statistic *items;
	size_t count;
};

/* What "ethtool -S" prints. The caller frees the items. */
struct statistics device_statistics(const char *name);

struct peer {
	struct text namespace; /* a path to it; empty for this one */
	char name[IF_NAMESIZE];
	bool receives_xdp; /* it has GRO on; an XDP program of its own would do too */
	bool offloads_checksums;
};

/* False if no process and no name leads to the peer's namespace. */
bool veth_peer(const struct link *link, struct peer *peer);

#endif
