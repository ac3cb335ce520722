/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* An open balancer: its maps, and the programs that use them. control/open.h opens one. */
#ifndef PCHLB_STORE_CORE_BALANCER_H
#define PCHLB_STORE_CORE_BALANCER_H

#include "abi/layout.h"
#include "model/address/service_key.h"
#include "sys/object.h"

#define MAP_ARENA "pchlb_arena"
#define MAP_BACKENDS "pchlb_backends"
#define MAP_SYNS "pchlb_syns"
#define MAP_WATCHES "pchlb_watches"
#define MAP_HOLDS "pchlb_holds"
#define MAP_LOGS "pchlb_logs"
#define MAP_STATS "pchlb_stats"
#define MAP_LINKS "pchlb_links"
#define MAP_ARRIVALS "pchlb_arrivals"
#define MAP_PERMANENT "pchlb_permanent"
#define MAP_TRACE "pchlb_trace"
#define MAP_NAT_ENDS "pchlb_nat_ends"

/* These hold other maps, which are made on demand. */
#define MAP_COUNTERS "pchlb_counters"
#define MAP_TRACKED "pchlb_tracked"
#define MAP_FLOW_ENDS "pchlb_flow_ends"
#define MAP_NATS "pchlb_nats"
#define MAP_NAT_LINKS "pchlb_nat_links"
#define MAP_TALLIES "pchlb_tallies"
#define MAP_STUBS "pchlb_stubs"
#define MAP_NAT_HINTS "pchlb_nat_hints"

enum access {
	READ,
	WRITE,
};

struct balancer;
struct traffic;

/*
 * All NULL, unless the maps have an earlier layout. The balancer is then to be read but not written
 * until reconcile() has migrated it. The services of layout 2 read as they are. For layout 1,
 * store/migrate/ makes a copy of the state, arena and backends in today's layout, and these
 * functions read what that leaves out.
 */
struct old_layout {
	struct pchlb_state *state; /* the live one */
	/* The map of an enum held_kind, or NULL. */
	const struct map *(*find_held)(const struct balancer *balancer, int kind);
	/* Fills in the traffic of each id in a chunk of counters. */
	int (*read_chunk)(const struct balancer *balancer, uint32_t chunk, struct traffic *sums);
};

struct balancer {
	int lock;
	enum access access;
	bool other_layout; /* why looking failed */
	struct survey survey;
	struct maps maps;
	struct pchlb_state *state; /* NULL if there is no balancer */
	union pchlb_line *arena;
	struct pchlb_backend *backends;
	struct old_layout old;
};

/* Lets other commands run. What was read through the root may then be overwritten. */
void balancer_unlock(struct balancer *balancer);
/* Exchanges the maps of the two. Each keeps its lock and its survey. */
void balancer_swap(struct balancer *a, struct balancer *b);

static inline uint32_t balancer_ids(const struct balancer *balancer)
{
	return PCHLB_IDS(balancer->state->limits.backends);
}

static inline struct pchlb_next_hop *balancer_next_hops(const struct balancer *balancer)
{
	return (struct pchlb_next_hop *)balancer->arena;
}

static inline struct pchlb_target *balancer_targets(const struct balancer *balancer)
{
	return (struct pchlb_target *)&balancer->arena[PCHLB_TARGETS_LINE];
}

static inline union pchlb_addr *balancer_addresses(const struct balancer *balancer)
{
	uint32_t line = PCHLB_ADDRESSES_LINE(balancer->state->limits.backends);

	return (union pchlb_addr *)&balancer->arena[line];
}

/* The state that the attached programs read, which has the trace's fields in either layout. */
static inline struct pchlb_state *balancer_live_state(const struct balancer *balancer)
{
	return balancer->old.state ?: balancer->state;
}

/* As pchlb_service.flow_salt. Unless @vip is NULL, it is that of a flow to this VIP. */
uint32_t balancer_flow_salt(const struct balancer *balancer, const struct service_key *key,
			    const union pchlb_addr *vip);

struct interfaces balancer_interfaces(const struct balancer *balancer);

#endif
