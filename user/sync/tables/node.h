/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * This node as sync sees it: its services, and its tables in memory. It holds no lock, so commands
 * and packets never wait for it. It is read again whenever a command has changed the balancer.
 */
#ifndef PCHLB_SYNC_TABLES_NODE_H
#define PCHLB_SYNC_TABLES_NODE_H

#include "model/placement/table.h"
#include "store/arena/watches.h"
#include "store/flows/tables.h"
#include "sync/wire/record.h"

/* Sync numbers the table of translations after the flow tables. */
#define NAT_TABLE PCHLB_FLOW_TABLES
#define SYNCED_TABLES (NAT_TABLE + 1)

struct node_service {
	struct service_key key;
	struct service *service;
	struct table table; /* only with track and on-change */
	struct history_record summary; /* without its times */
	uint64_t packets;
	uint64_t last_packet; /* by now_ms(); at first, when the daemon began to count */
	bool is_counted, has_forwarded;
	bool is_new; /* the balancer has just been made, and no peer has told of its history yet */
};

struct node_owner {
	const struct node_service *of;
	const struct backend *backend;
};

struct local_node {
	struct balancer balancer; /* it has no state while the node is closed */
	struct tables tables;
	struct watches watches;
	int nat_index;
	struct services services;
	struct node_service *extras; /* in the same order */
	size_t extra_count;
	struct node_owner *by_id;
	uint64_t secret;
	uint32_t generation, changes, nat_size;
	bool is_stale;
	uint32_t readings; /* rises whenever the services are read again */
	uint32_t members; /* a hash of the backends' handles, which entries name them by */
	uint32_t era; /* rises when entries have moved to other maps, or a table has grown */
	struct clock read_clock;
	uint64_t clock_read_at, counted_at, started_at;
	uint32_t next_nat, draws; /* for the search for an entry */
	struct pchlb_census census;
};

/* What became of a record from a peer. */
enum fate {
	TAKEN, /* or this node has something newer */
	NOT_CONFIGURED, /* this node lacks its service, its backend or its table */
	NO_ROOM, /* for it, or for the flow that has given way to it */
	FATES,
};

void node_start(struct local_node *node);
void node_stop(struct local_node *node);
/* Brings the node and its clock up to date. It takes the lock if there has been a change. */
int node_refresh(struct local_node *node);
/* Brings the flow table up to date with the packets that track has logged. */
int node_store_logs(struct local_node *node);
/* An upgrade or a detach leaves no trace in the old maps. @state is the present one, or NULL. */
void node_compare(struct local_node *node, const struct pchlb_state *state);

struct node_service *node_find(const struct local_node *node, const struct service_key *key);
/* NULL if the lease's backend has left. */
const struct node_owner *node_owner(const struct local_node *node, union pchlb_lease lease);
/* Changes with every packet that is forwarded. False if counting is dearer than a pass. */
bool node_count_packets(const struct local_node *node, uint64_t *packets);
/* As in struct pchlb_synced. */
uint32_t node_maps(const struct local_node *node);
size_t node_table_size(const struct local_node *node, int table);

/* Whether a connection has ended here. Its translation may have expired since. */
static inline bool has_ended_here(const struct pchlb_nat *nat)
{
	return nat->lease.expires && pchlb_is_closed(nat->lease) &&
	       !(nat->lease.owner & PCHLB_COPY) && pchlb_nat_has_ended(nat->seen[0], nat->seen[1]);
}

#endif
