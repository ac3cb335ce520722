/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What native XDP can do on a NIC, decided from facts alone. docs/drivers.md has the sources. */
#ifndef PCHLB_MODEL_INTERFACE_DRIVER_H
#define PCHLB_MODEL_INTERFACE_DRIVER_H

#include <net/if.h>

#include "base/text.h"

/* The kernel's NETDEV_XDP_ACT_* flags, which the headers of Linux 6.1 lack. */
enum xdp_feature {
	XDP_CAN_RUN = 1 << 0,
	XDP_CAN_REDIRECT = 1 << 1,
	XDP_CAN_BE_TARGET = 1 << 2,
	XDP_CAN_RECEIVE_BUFFERS = 1 << 5, /* a frame of several buffers */
	XDP_CAN_SEND_BUFFERS = 1 << 6, /* such a frame, as the target of a redirect */
};

struct nic {
	char name[IF_NAMESIZE];
	char driver[32];
	uint32_t mtu;
	uint32_t queues, max_queues;
	uint32_t cpus; /* the highest id of an online CPU, plus one */
	uint32_t page_size;
	uint64_t features;
	bool has_features; /* Linux tells them since 6.3 */
	bool attached; /* most drivers claim to be a target only while they have a program */
	bool legacy_rx, striding_rq; /* private flags */
	bool lro, hardware_gro;
	bool coalesces; /* "ethtool -c" works on it */
};

/*
 * The NICs behind an interface: the members of a bond, or else the interface itself. One that has a
 * virtual function, as with hv_netvsc, is followed by that. The program runs there too, and what it
 * sends from there is a redirect.
 */
struct nics {
	struct nic *items;
	size_t count;
	bool bonded;
};

/* Why native XDP is the wrong hook. The text is empty if nothing is known against it. */
struct objection {
	struct text why;
	bool loses_packets; /* otherwise the driver refuses, or the packets are punted */
};

struct objection xdp_objection(const struct nics *nics);
/* Whether the driver is known to have native XDP, without trying it. */
bool xdp_is_offered(const struct nic *nic);
/* Whether XDP can send a frame back out. With several NICs, that is a redirect. */
bool xdp_can_return(const struct nics *nics);
/* Whether each frame that XDP gets from @from can be redirected to @to. */
bool xdp_can_redirect(const struct nics *from, const struct nics *to);

/* Whether a statistic of ethtool counts XDP's failures, and not the drops that a program chose. */
bool is_xdp_error(const char *driver, const char *statistic);

#endif
