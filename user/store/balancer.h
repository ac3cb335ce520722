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
#define MAP_TRAFFIC "pchlb_traffic"
#define MAP_FLOWS "pchlb_flows"
#define MAP_SYNS "pchlb_syns"
#define MAP_NAT "pchlb_nat"
#define MAP_NAT_INDEX "pchlb_nat_index"
#define MAP_STATS "pchlb_stats"
#define MAP_LINKS "pchlb_links"
#define MAP_TRACE "pchlb_trace"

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
};

/* Declares a balancer that is closed at the end of its scope. */
#define BALANCER(name) struct balancer name __cleanup(balancer_close) = { .lock = -1 }

/* Locks the namespace and looks for its balancer. Finding none is no failure. */
int balancer_find(struct balancer *balancer, enum access access);
/* The same, but there must be one. */
int balancer_open(struct balancer *balancer, enum access access);
/* Lets other commands run. What was read through the root may then be overwritten. */
void balancer_unlock(struct balancer *balancer);
void balancer_close(struct balancer *balancer);

/* Makes the maps of a new balancer. They last only if a program is attached before closing. */
int balancer_create(struct balancer *balancer, const struct pchlb_limits *limits);
/* The same, sharing with @old the maps that neither depend on the limits nor hold ids. */
int balancer_create_like(struct balancer *balancer, const struct balancer *old,
			 const struct pchlb_limits *limits);
/* Readies a balancer for its first service. */
int balancer_set_up(struct balancer *balancer);

static inline uint32_t balancer_ids(const struct balancer *balancer)
{
	return PCHLB_IDS(balancer->state->limits.backends);
}

struct interfaces balancer_interfaces(const struct balancer *balancer);

/* 1 if the attached program uses this balancer's maps, 0 if it has its own. */
int balancer_owns(const struct balancer *balancer, const struct attachment *attachment);

#endif
