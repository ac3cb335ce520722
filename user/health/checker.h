/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Running one check of one backend again and again. */
#ifndef PCHLB_HEALTH_CHECKER_H
#define PCHLB_HEALTH_CHECKER_H

#include <sys/queue.h>

#include "verdict.h"

struct checker {
	/* The owner sets these, and may change them later. */
	struct verdict verdict;
	struct attempt attempt;
	bool cannot_check; /* there is no way through the VIP */
	void (*on_verdict)(void *owner);
	void *owner;

	struct event *timer;
	TAILQ_ENTRY(checker) in_queue;
	uint64_t started; /* the last attempt, in milliseconds */
	uint64_t stalled; /* loop_stalled_ms() at that time */
	uint8_t patience; /* how often the timeout is doubled, since the daemon is short of CPU */
	bool is_queued, has_turn;
};

extern uint64_t checks_done[OUTCOMES];

void checker_start(struct checker *checker);
void checker_stop(struct checker *checker);
/* Reads the limit on open files again, which decides how many attempts run at once. */
void checkers_count_descriptors(void);

#endif
