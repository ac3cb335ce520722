/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Following packets. One trace runs at a time, on a lease that lapses if its process dies. */
#ifndef PCHLB_STORE_TRACE_H
#define PCHLB_STORE_TRACE_H

#include "store/core/balancer.h"

/* Returns 0 to go on, 1 to stop, or -1 after fail(). */
typedef int (*trace_fn)(const struct pchlb_trace_event *event, void *data);

/*
 * Needs WRITE access, and gives up the lock. Calls @on_event with NULL once the trace is on, and
 * runs until that says to stop, an interrupt comes, or now_ns() passes @deadline.
 */
int trace_run(struct balancer *balancer, const struct pchlb_trace_filter *filter, uint64_t deadline,
	      trace_fn on_event, void *data);

/* Ends a trace of maps that no program uses any more. */
void trace_evict(struct balancer *balancer);

#endif
