// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <time.h>
#include <unistd.h>

#include "create.h"
#include "open.h"
#include "store/core/held.h"

_Static_assert(PCHLB_ARENA_LINES(MAX_SERVICES, MAX_BACKENDS, MAX_SLOTS) <
		       (1U << 29) / sizeof(union pchlb_line),
	       "the verifier allows no larger offset into the arena");

int balancer_create(struct balancer *balancer, const struct pchlb_limits *limits, int translations)
{
	uint32_t lines = PCHLB_ARENA_LINES(limits->services, limits->backends, limits->slots);
	/* The kernel learns the size of a holder's maps from a sample, which is freed at once. */
	int flows __cleanup(close_fd) = held_make(HELD_FLOWS, limits);
	int nats __cleanup(close_fd) =
		translations < 0 ? held_make(HELD_NATS, limits) : dup(translations);
	int hints __cleanup(close_fd) = nats < 0 ? -1 : held_make_chunk(HELD_NAT_HINTS, nats);
	const struct pchlb_bounds bounds =
		PCHLB_BOUNDS(lines, limits->backends, map_info(nats).max_entries);
	const struct map_size sizes[] = {
		{ MAP_ARENA, 1, lines * sizeof(union pchlb_line) },
		{ PCHLB_BOUNDS_MAP, 1, sizeof(bounds), &bounds },
		{ MAP_BACKENDS, PCHLB_IDS(limits->backends) },
		{ MAP_TRACKED, .inner_like = flows },
		{ MAP_NATS, .inner_like = nats },
		{ MAP_NAT_HINTS, .inner_like = hints },
		{},
	};

	if (flows < 0 || nats < 0 || hints < 0 || maps_create(&balancer->maps, sizes) ||
	    balancer_map(balancer))
		return -1;
	balancer->state->limits = *limits;
	return balancer_set_up(balancer);
}

int balancer_set_up(struct balancer *balancer)
{
	struct timespec jiffy;

	if (balancer->state->hz)
		return 0;
	if (clock_getres(CLOCK_MONOTONIC_COARSE, &jiffy))
		return fail_system("cannot find the kernel's tick rate");
	balancer->state->secret = (uint64_t)arc4random() << 32 | arc4random();
	balancer->state->hz = (1000000000 + jiffy.tv_nsec / 2) / jiffy.tv_nsec;
	return 0;
}
