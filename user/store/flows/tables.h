/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A balancer's tables of flows, in memory. Those that it has not needed have no entries. */
#ifndef PCHLB_STORE_FLOWS_TABLES_H
#define PCHLB_STORE_FLOWS_TABLES_H

#include "abi/bucket.h"
#include "abi/eviction.h"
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
	struct held held[HELD_NATS];
	struct flow_table of[PCHLB_FLOW_TABLES];
	struct held *nat_chunks; /* see tables_nat() */
	uint32_t nat_count, nat_chunk_size;
	struct pchlb_flow *syns;
	struct clock clock;
};

int tables_open(struct tables *tables, const struct balancer *balancer, bool writable);
void tables_close(struct tables *tables);

/* The id of a lease's backend, or 0 if the id has changed hands. */
uint32_t tables_owner_id(const struct tables *tables, union pchlb_lease lease);

/* These two give a copy of an entry in today's layout. */
struct pchlb_flow tables_entry(const struct tables *tables, enum pchlb_flow_table table,
			       size_t number);
struct pchlb_flow tables_syn(const struct tables *tables, size_t number);

static inline struct pchlb_nat *tables_nat(const struct tables *tables, uint32_t number)
{
	const struct held *chunk = &tables->nat_chunks[number / tables->nat_chunk_size];

	return chunk->memory + number % tables->nat_chunk_size * chunk->element_bytes;
}

/* What translation @number is worth, and whose it is. */
struct pchlb_sample tables_sample(const struct tables *tables, uint32_t number);

/* The table that has such entries as @table today. */
static inline enum pchlb_flow_table present_table(enum pchlb_flow_table table)
{
	return table == PCHLB_MOVED_TABLE ? PCHLB_FLOW_TABLE : table;
}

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

/* Of @tag, which may be that of a @handshake. */
struct pchlb_buckets_view tables_buckets(const struct tables *tables, enum pchlb_flow_table table,
					 uint64_t tag, bool handshake);
/* These two find the entry with @tag that expires last, or NULL. It may no longer route. */
struct pchlb_flow *buckets_find(pchlb_buckets buckets, uint64_t tag);
struct pchlb_flow *tables_find(const struct tables *tables, enum pchlb_flow_table table,
			       uint64_t tag);
/* Gives @tag an entry as a packet would, or returns NULL. That entry's lease goes to *evicted. */
struct pchlb_flow *tables_claim(struct tables *tables, enum pchlb_flow_table table, uint64_t tag,
				union pchlb_lease lease, union pchlb_lease *evicted);

/*
 * How many entries of each flow table, and of NAT's, are in use. Those of the on-change services
 * among @services count as if PCHLB_MOVED_TABLE had them.
 */
int tables_count(const struct balancer *balancer, const struct services *services,
		 uint64_t entries[PCHLB_FLOW_TABLES], uint64_t *translations);
/* Expires every entry whose backend's id is not in the bitmap @live, or has changed hands. */
int tables_expire_except(const struct balancer *balancer, const uint64_t *live);
/* Expires the flows of those backends of @service that are not draining. */
int tables_forget_undrained(const struct balancer *balancer, const struct service *service);

#endif
