// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <sys/resource.h>

#include "checker.h"
#include "sys/system.h"

#define SPARE_DESCRIPTORS 256UL /* for writing the verdicts, the metrics and the rest */
#define OWN_DESCRIPTORS 64UL /* that the rest needs at the least */
#define MAX_PATIENCE 8
#define TICK_MS 10

uint64_t checks_done[OUTCOMES];

/* Each attempt takes a descriptor. When there are too few, the checkers take turns. */
static TAILQ_HEAD(, checker) queue = TAILQ_HEAD_INITIALIZER(queue);
static size_t turns, max_turns;

static void give_turns(void)
{
	while (turns < max_turns && !TAILQ_EMPTY(&queue)) {
		struct checker *next = TAILQ_FIRST(&queue);

		TAILQ_REMOVE(&queue, next, in_queue);
		next->is_queued = false;
		next->has_turn = true;
		turns++;
		after_ms(next->timer, 0);
	}
}

static void end_turn(struct checker *checker)
{
	if (checker->is_queued)
		TAILQ_REMOVE(&queue, checker, in_queue);
	turns -= checker->has_turn;
	checker->is_queued = checker->has_turn = false;
	give_turns();
}

/* Attempts that are due at about the same time start together, which saves waking up for each. */
static void schedule(struct checker *checker)
{
	const struct check *check = checker->attempt.check;
	uint64_t due = checker->started + check->interval + arc4random_uniform(check->jitter + 1);
	uint64_t now = now_ms();

	if (check->interval >= 50 * TICK_MS)
		due = (due + TICK_MS / 2) / TICK_MS * TICK_MS;
	after_ms(checker->timer, due - min(now, due));
}

/* A daemon that is always held up waits longer each time, until it has really waited. */
static void allow_for_stalls(struct checker *checker, struct result *result)
{
	uint64_t stalled = loop_stalled_ms() - checker->stalled;
	uint64_t half = checker->attempt.check->timeout / 2;

	if (stalled <= half) {
		checker->patience = 0;
	} else if (result->unanswered && now_ms() - checker->started < stalled + half) {
		checker->patience = min(checker->patience + 1, MAX_PATIENCE);
		result->outcome = UNDECIDED;
		result->why = text("the daemon was held up for over half of their timeout");
	}
}

static void on_outcome(struct attempt *attempt, struct result *result)
{
	struct checker *checker = container_of(attempt, struct checker, attempt);

	allow_for_stalls(checker, result);
	if (result->outcome == UNDECIDED)
		log_rate_limited("cannot run some checks, so their backends stay as they are: %s",
				 result->why.s);
	checks_done[verdict_update(&checker->verdict, result)]++;
	checker->on_verdict(checker->owner);
	end_turn(checker);
	schedule(checker);
}

static void begin_attempt(struct checker *checker)
{
	struct attempt *attempt = &checker->attempt;
	struct result no_way = {
		UNDECIDED, .why = { "'via: vip' needs a route to the VIP through an attached "
				    "interface, and an address of this host that is not a VIP" }
	};

	if (checker->cannot_check) {
		on_outcome(attempt, &no_way);
		return;
	}
	if (attempt->check->via == VIA_BACKEND)
		attempt->steering.source = way_source(&attempt->to.addr);
	attempt->timeout = attempt->check->timeout << checker->patience;
	attempt_start(attempt);
}

static void on_due(int fd, short what, void *data)
{
	struct checker *checker = data;

	if (!checker->has_turn && turns >= max_turns) {
		log_rate_limited("checks run late, since there are file descriptors for only %zu "
				 "at a time; raise the limit on open files",
				 max_turns);
		TAILQ_INSERT_TAIL(&queue, checker, in_queue);
		checker->is_queued = true;
		return;
	}
	turns += !checker->has_turn;
	checker->has_turn = true;
	checker->started = now_ms();
	checker->stalled = loop_stalled_ms();
	begin_attempt(checker);
}

/*
 * The first attempts are spread over the interval, so that they do not all come at once. Clients
 * may be waiting for an unproven backend, so its turn comes within a second.
 */
void checker_start(struct checker *checker)
{
	uint32_t spread = checker->attempt.check->interval;

	if (checker->verdict.health.unproven)
		spread = min(spread, (uint32_t)SECOND);
	checker->attempt.service = &checker->verdict.key;
	checker->attempt.on_outcome = on_outcome;
	checker->timer = new_event(-1, 0, on_due, checker);
	after_ms(checker->timer, arc4random_uniform(spread + 1));
}

void checker_stop(struct checker *checker)
{
	attempt_stop(&checker->attempt);
	end_turn(checker);
	event_free(checker->timer);
}

void checkers_count_descriptors(void)
{
	struct rlimit limit = { RLIM_INFINITY };

	getrlimit(RLIMIT_NOFILE, &limit);
	max_turns = limit.rlim_cur - min(max(limit.rlim_cur / 2, OWN_DESCRIPTORS),
					 min(limit.rlim_cur - 1, SPARE_DESCRIPTORS));
	give_turns();
}
