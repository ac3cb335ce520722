/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the flows and the persistent clients that the datapath has entries for. */
#ifndef PCHLB_STORE_FLOWS_FLOWS_H
#define PCHLB_STORE_FLOWS_FLOWS_H

#include "tables.h"

struct known_flow {
	const struct service *service;
	const struct backend *backend;
	struct endpoint client; /* of an IPv6 flow that release 0.1 tracked, only the port */
	uint32_t fingerprint; /* of an IPv6 client's address, outside NAT */
	bool has_fingerprint;
	bool is_client; /* no flow, but a client that persistence keeps; it has no ports */
	struct endpoint vip; /* all zeros where it is not known */
	enum pchlb_flow_state state;
	uint64_t idle, left; /* milliseconds since its last packet, and until its entry is free */
};

struct known_flows {
	struct known_flow *items;
	size_t count;
};

extern const char *const flow_state_names[];

/*
 * Those of @services whose backend is alive. With second-chance, they are the guesses of a drain.
 */
int flows_read(const struct balancer *balancer, const struct services *services,
	       struct known_flows *flows);
void known_flows_free(struct known_flows *flows);

/* Whether a drain should wait for it. A handshake or a close that has gone quiet is over. */
bool flow_is_open(const struct known_flow *flow);

/* The backend, if it is alive, that an entry has for the flow of @client to @vip; or NULL. */
const struct backend *flows_backend_of(const struct tables *tables, const struct service *service,
				       const struct endpoint *client, const struct endpoint *vip);
/* The same for persistence. */
const struct backend *flows_backend_of_client(const struct tables *tables,
					      const struct service *service,
					      const union pchlb_addr *client);

#endif
