/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reaching one backend from this host through the VIP, as a client's packet does. */
#ifndef PCHLB_CONTROL_VIA_VIP_H
#define PCHLB_CONTROL_VIA_VIP_H

#include "model/service/service.h"
#include "store/core/balancer.h"

/* What a socket needs so that the egress program takes its packets to one backend. */
struct steering {
	uint32_t fwmark;
	union pchlb_addr source; /* unset if the kernel's choice will do */
};

/*
 * A VIP at which @service takes the packets to @port. If a more specific service takes them at
 * each one, it sets *vip all the same, and returns false.
 */
bool via_vip_address(const struct services *services, const struct service *service, uint16_t port,
		     union pchlb_addr *vip);
/*
 * Fails, and says why, if this host cannot send to @vip of @service through the datapath.
 * Otherwise it sets *source for steering_to(). @services are all that the balancer has.
 */
int via_vip_find(const struct balancer *balancer, const struct services *services,
		 const struct service *service, const union pchlb_addr *vip,
		 union pchlb_addr *source);
struct steering steering_to(const struct services *services, const struct backend *backend,
			    const union pchlb_addr *source);
/* Comes before connect(), and sets errno if it fails. An empty @steering does nothing. */
int steer_socket(int fd, const struct steering *steering);

#endif
