/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A balancer's tables of flows, in memory. Those that it has not needed have no entries. */
#ifndef PCHLB_STORE_FLOWS_TABLES_H
#define PCHLB_STORE_FLOWS_TABLES_H

#include "abi/bucket.h"
#include "abi/nat.h"
#include "store/core/clock.h"
#include "store/core/held.h"

struct flow_table {
	struct pchlb_flow *flows;
	union pchlb_addr *clients6; /* NULL until an IPv6 service or a learnt id has needed it */
	union pchlb_addr *vips; /* NULL until a service on a prefix has needed it */
	size_t count;
	uint32_t map_id;
};

struct tables {
	const struct balancer *balancer;
	struct held held[HELD_NATS + 1];
	struct flow_table of[PCHLB_FLOW_TABLES];
	struct pchlb_nat *nats;
	size_t nat_count;
	struct pchlb_syn *syns;
	struct clock clock;
};

int tables_open(struct tables *tables, const struct balancer *balancer, bool writable);
void tables_close(struct tables *tables);

/* The id of a lease's backend, or 0 if the id has changed hands. */
uint32_t tables_owner_id(const struct tables *tables, union pchlb_lease lease);
/* Whether the entry is that of a handshake, whose tag is as pchlb_handshake_tag() makes it. */
bool is_handshake_entry(enum pchlb_flow_table table, union pchlb_lease lease);

/* What an entry's tag is made of. */
struct flow_name {
	union pchlb_addr client, vip;
	union pchlb_ports ports;
};

uint64_t tables_tag(const struct tables *tables, enum pchlb_flow_table table,
		    const struct service_key *key, const struct flow_name *name);
/*
 * Names entry @number, which has @tag and belongs to the service @key. False if the addresses
 * beside it are not its own, as when the datapath has yet to write them. Then @name lacks the
 * client.
 */
bool tables_name(const struct tables *tables, enum pchlb_flow_table table, size_t number,
		 uint64_t tag, const struct service_key *key, struct flow_name *name);

/* The entry with @tag that expires last, or NULL. It may have expired. */
struct pchlb_flow *tables_find(const struct tables *tables, enum pchlb_flow_table table,
			       uint64_t tag);
/*
 * Gives @tag the cheapest entry of its bucket, whose lease goes to *evicted. NULL if each costs
 * more than @most by pchlb_eviction_cost(), or if the datapath keeps taking the cheapest.
 */
struct pchlb_flow *tables_claim(struct tables *tables, enum pchlb_flow_table table, uint64_t tag,
				union pchlb_lease lease, uint32_t most, union pchlb_lease *evicted);

/* How many entries of each flow table, and of NAT's, are in use. */
int tables_count(const struct balancer *balancer, uint64_t entries[PCHLB_FLOW_TABLES],
		 uint64_t *translations);
/* Expires every entry whose backend's id is not in the bitmap @live, or has changed hands. */
int tables_expire_except(const struct balancer *balancer, const uint64_t *live);
/* Expires the entries that @service has in the table of track. */
int tables_forget_tracked(const struct balancer *balancer, const struct service *service);
/*
 * Copies the entries of @from into those tables of @to that it does not share, keeping newer ones
 * that are there. @owners gives the new owner for each old id, or 0. *lost counts those that find
 * no room.
 */
int tables_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
		size_t *lost);

#endif
