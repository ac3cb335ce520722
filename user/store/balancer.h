/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The balancer of this network namespace. The kernel holds all of its state, which is found
 * through the attached program, so one that "ip link" or "tc" attached is as good as our own.
 */
#ifndef PCHLB_STORE_BALANCER_H
#define PCHLB_STORE_BALANCER_H

#include "abi/layout.h"
#include "sys/object.h"

#define MAP_ARENA "pchlb_arena"
#define MAP_BACKENDS "pchlb_backends"
#define MAP_SYNS "pchlb_syns"
#define MAP_WATCHES "pchlb_watches"
#define MAP_STATS "pchlb_stats"
#define MAP_LINKS "pchlb_links"
#define MAP_ARRIVALS "pchlb_arrivals"
#define MAP_PERMANENT "pchlb_permanent"
#define MAP_TRACE "pchlb_trace"

/* These hold other maps, which are made on demand. */
#define MAP_COUNTERS "pchlb_counters"
#define MAP_TRACKED "pchlb_tracked"
#define MAP_FLOW_ENDS "pchlb_flow_ends"
#define MAP_NATS "pchlb_nats"
#define MAP_NAT_LINKS "pchlb_nat_links"
#define MAP_NAT_HINTS "pchlb_nat_hints"

enum access {
	READ,
	WRITE,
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
	/*
	 * The live state of a balancer that release 0.1 has set up, or NULL. The three above are
	 * then a copy in today's layout, to be read but not written until reconcile() has migrated
	 * it.
	 */
	struct pchlb_state *layout1_state;
};

/* Declares a balancer that is closed at the end of its scope. */
#define BALANCER(name) struct balancer name __cleanup(balancer_close) = { .lock = -1 }

/* Locks the namespace and looks for its balancer. Finding none is no failure. */
int balancer_find(struct balancer *balancer, enum access access);
/* The same, but there must be one. */
int balancer_open(struct balancer *balancer, enum access access);
/* Opens a balancer that no program leads to, after balancer_find() has found none. */
int balancer_open_maps(struct balancer *balancer, const struct maps *maps);
/* Lets other commands run. What was read through the root may then be overwritten. */
void balancer_unlock(struct balancer *balancer);
void balancer_close(struct balancer *balancer);

/*
 * Makes the maps of a new balancer, but for those that it has been given already. They last only if
 * a program is attached before closing.
 */
int balancer_create(struct balancer *balancer, const struct pchlb_limits *limits);
/* Opens the generation before @balancer if one of its programs is attached, or else leaves @old. */
int balancer_find_predecessor(struct balancer *old, const struct balancer *balancer);
/* Exchanges the maps of the two. Each keeps its lock and its survey. */
void balancer_swap(struct balancer *a, struct balancer *b);
/* Readies a balancer for its first service. */
int balancer_set_up(struct balancer *balancer);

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
	return balancer->layout1_state ? balancer->layout1_state : balancer->state;
}

struct interfaces balancer_interfaces(const struct balancer *balancer);

/* 1 if the attached program uses this balancer's maps, 0 if it has its own. */
int balancer_owns(const struct balancer *balancer, const struct attachment *attachment);

#endif
