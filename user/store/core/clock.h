/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The datapath's ticks, beside the wall clock. */
#ifndef PCHLB_STORE_CORE_CLOCK_H
#define PCHLB_STORE_CORE_CLOCK_H

#include "balancer.h"
#include "model/service/service.h"

struct clock {
	uint64_t wall; /* Unix time in milliseconds */
	uint32_t ticks;
	uint32_t hz;
};

int clock_read(const struct balancer *balancer, struct clock *clock);

/* Rounded up. */
static inline uint32_t ms_to_ticks(uint32_t hz, uint64_t ms)
{
	return DIV_ROUND_UP(ms * hz, SECOND << PCHLB_TICK_SHIFT);
}

static inline uint64_t ticks_to_ms(uint32_t hz, uint32_t ticks)
{
	return ticks * (SECOND << PCHLB_TICK_SHIFT) / hz;
}

/* The tick at the Unix time @ms, or the present one if that has passed. */
static inline uint32_t tick_at(const struct clock *clock, uint64_t ms)
{
	return clock->ticks + ms_to_ticks(clock->hz, ms - min(ms, clock->wall));
}

static inline uint32_t deadline_tick(const struct clock *clock, struct deadline deadline)
{
	return deadline.tick || !deadline.ms ? deadline.tick : tick_at(clock, deadline.ms) + 1;
}

#endif
