/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the flows that the datapath tracks. */
#ifndef PCHLB_STORE_FLOWS_H
#define PCHLB_STORE_FLOWS_H

#include "balancer.h"
#include "model/service.h"

struct known_flow {
	const struct service *service;
	const struct backend *backend;
	struct endpoint client; /* of an IPv6 flow that release 0.1 tracked, only the port */
	uint32_t fingerprint; /* of an IPv6 client's address, outside NAT */
	bool has_fingerprint;
	uint16_t port;
	enum pchlb_flow_state state;
	uint64_t idle, left; /* milliseconds since its last packet, and until it is forgotten */
};

struct known_flows {
	struct known_flow *items;
	size_t count;
};

extern const char *const flow_state_names[];

/* The flows of @services whose backend is alive. */
int flows_read(const struct balancer *balancer, const struct services *services,
	       struct known_flows *flows);
/* How many entries of the flow table and of NAT's are in use. */
int flows_count(const struct balancer *balancer, uint64_t *tracked, uint64_t *translated);
/* Expires every flow whose backend's id is not in the bitmap @live, or has changed hands. */
int flows_expire_except(const struct balancer *balancer, const uint64_t *live);
void known_flows_free(struct known_flows *flows);

/* Whether a drain should wait for it. A handshake or a close that has gone quiet is over. */
bool flow_is_open(const struct known_flow *flow);

/*
 * Copies the flows of @from into those tables of @to that it does not share, keeping newer ones
 * that are there. @owners gives the new owner for each old id, or 0. *lost counts those that find
 * no room.
 */
int flows_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
	       size_t *lost);

#endif
