/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Telling XDP which port and VLAN tag stand for each interface that a route may name. */
#ifndef PCHLB_CONTROL_PORTS_H
#define PCHLB_CONTROL_PORTS_H

#include "store/core/balancer.h"

/* Brings the map of links into line with the balancer's survey. */
int publish_links(const struct balancer *balancer);
/* An interface that XDP is told to transmit on, although it no longer can; or NULL. */
const struct link *outdated_link(const struct balancer *balancer);

#endif
