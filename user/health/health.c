// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <sys/queue.h>
#include <sys/resource.h>

#include "health.h"
#include "loop/pending.h"
#include "sys/system.h"
#include "verdict.h"

#define SPARE_DESCRIPTORS 256UL /* for writing the verdicts, the metrics and the rest */
#define MAX_PATIENCE 8
#define TICK_MS 10

uint64_t checks_done[OUTCOMES];

struct target {
	struct verdict verdict;
	struct attempt attempt;
	struct event *timer, *ramp_timer;
	TAILQ_ENTRY(target) in_queue;
	uint64_t started; /* the last attempt, in milliseconds */
	uint64_t stalled; /* loop_stalled_ms() at that time */
	uint8_t patience; /* how often the timeout is doubled, since the daemon is short of CPU */
	bool is_queued, has_turn;
	bool cannot_check; /* there is no way to check it */
};

/* Each attempt takes a descriptor. When there are too few, the targets take turns. */
static TAILQ_HEAD(, target) queue = TAILQ_HEAD_INITIALIZER(queue);
static size_t turns, max_turns;

/* Sorted like the services and their backends. */
static struct targets {
	struct target **items;
	size_t count;
	struct checked_service **checks;
	size_t check_count;
} targets;

static int compare_targets(const void *a, const void *b)
{
	const struct target *x = *(struct target *const *)a, *y = *(struct target *const *)b;

	return service_key_compare(&x->verdict.key, &y->verdict.key) ?:
		       endpoint_compare(&x->verdict.backend, &y->verdict.backend);
}

static struct target **find(const struct service *service, const struct backend *backend)
{
	const struct target *key = &(struct target){ { service->key, backend->at } };

	return search(&key, targets.items, targets.count, sizeof(void *), compare_targets);
}

static void set_ramp(struct target *target, uint8_t ramp)
{
	target->verdict.health.ramp = ramp;
	if (ramp)
		after_ms(target->ramp_timer,
			 target->attempt.check->slow_start / (100 / RAMP_STEP - 1));
}

static void on_ramp(int fd, short what, void *data)
{
	struct target *target = data;
	uint8_t ramp = target->verdict.health.ramp;

	set_ramp(target, ramp - min(ramp, RAMP_STEP));
	pending_raise();
}

/* Copies the part of a backend's health that the checks decide. Returns whether it differed. */
static bool copy_findings(struct backend_health *to, const struct backend_health *from)
{
	struct backend_health old = *to;

	*to = *from;
	to->by_command = old.by_command;
	to->drains = old.drains;
	to->load_shed = old.load_shed;
	return memcmp(to, &old, sizeof(old)) != 0;
}

static enum outcome judge(struct target *target, struct result *result)
{
	struct backend_health *health = &target->verdict.health, before = *health;
	enum outcome outcome = verdict_update(&target->verdict, result);

	if (health->failing != before.failing)
		set_ramp(target,
			 !health->failing && target->attempt.check->slow_start ? RAMP_START : 0);
	if (copy_findings(&before, health))
		pending_raise();
	return outcome;
}

static void give_turns(void)
{
	while (turns < max_turns && !TAILQ_EMPTY(&queue)) {
		struct target *next = TAILQ_FIRST(&queue);

		TAILQ_REMOVE(&queue, next, in_queue);
		next->is_queued = false;
		next->has_turn = true;
		turns++;
		after_ms(next->timer, 0);
	}
}

static void end_turn(struct target *target)
{
	if (target->is_queued)
		TAILQ_REMOVE(&queue, target, in_queue);
	turns -= target->has_turn;
	target->is_queued = target->has_turn = false;
	give_turns();
}

/* Attempts that are due at about the same time start together, which saves waking up for each. */
static void schedule(struct target *target)
{
	const struct check *check = target->attempt.check;
	uint64_t due = target->started + check->interval + arc4random_uniform(check->jitter + 1);
	uint64_t now = now_ms();

	if (check->interval >= 50 * TICK_MS)
		due = (due + TICK_MS / 2) / TICK_MS * TICK_MS;
	after_ms(target->timer, due - min(now, due));
}

/* A daemon that is always held up waits longer each time, until it has really waited. */
static void allow_for_stalls(struct target *target, struct result *result)
{
	uint64_t stalled = loop_stalled_ms() - target->stalled;
	uint64_t half = target->attempt.check->timeout / 2;

	if (stalled <= half) {
		target->patience = 0;
	} else if (result->unanswered && now_ms() - target->started < stalled + half) {
		target->patience = min(target->patience + 1, MAX_PATIENCE);
		result->outcome = UNDECIDED;
		result->why = text("the daemon was held up for over half of their timeout");
	}
}

static void on_outcome(struct attempt *attempt, struct result *result)
{
	struct target *target = container_of(attempt, struct target, attempt);

	allow_for_stalls(target, result);
	if (result->outcome == UNDECIDED)
		log_rate_limited("cannot run some checks, so their backends stay as they are: %s",
				 result->why.s);
	else
		result->outcome = judge(target, result);
	checks_done[result->outcome]++;
	end_turn(target);
	schedule(target);
}

static void on_due(int fd, short what, void *data)
{
	struct target *target = data;

	if (!target->has_turn && turns >= max_turns) {
		log_rate_limited("checks run late, since there are file descriptors for only %zu "
				 "at a time; raise the limit on open files",
				 max_turns);
		TAILQ_INSERT_TAIL(&queue, target, in_queue);
		target->is_queued = true;
		return;
	}
	turns += !target->has_turn;
	target->has_turn = true;
	target->started = now_ms();
	target->stalled = loop_stalled_ms();
	target->attempt.timeout = target->attempt.check->timeout << target->patience;
	if (target->cannot_check)
		on_outcome(
			&target->attempt,
			&(struct result){
				UNDECIDED,
				.why = {
					"'via: vip' needs a route to the VIP through an attached "
					"interface, and an address of this host that is not a VIP" } });
	else
		attempt_start(&target->attempt);
}

static struct target *target_new(const struct service *service, const struct backend *backend,
				 const struct check *check)
{
	struct target *target = allocate(1, sizeof(*target));
	uint32_t spread =
		backend->health.unproven ? min(check->interval, (uint32_t)SECOND) : check->interval;

	*target = (struct target){ { service->key, backend->at, .health = backend->health },
				   { check, .on_outcome = on_outcome } };
	target->timer = new_event(-1, 0, on_due, target);
	target->ramp_timer = new_event(-1, 0, on_ramp, target);
	set_ramp(target, backend->health.ramp);
	/*
	 * Spread over the interval, so that they do not all come at once. Clients may be
	 * waiting for an unproven backend, so its turn comes within a second.
	 */
	after_ms(target->timer, arc4random_uniform(spread + 1));
	return target;
}

static void target_free(struct target *target)
{
	attempt_stop(&target->attempt);
	end_turn(target);
	event_free(target->timer);
	event_free(target->ramp_timer);
	free(target);
}

static uint16_t checked_port(const struct service *service, const struct backend *backend)
{
	if (service->check->port)
		return service->check->port;
	return backend->at.port ?: service->key.port_min;
}

static void follow_service(struct targets *next, bool *kept, const struct balancer *balancer,
			   const struct services *services, const struct service *service)
{
	union pchlb_addr source = {}, vip = {};
	struct checked_service *shared = allocate(1, sizeof(*shared));
	const struct check *check = service->check;
	bool via_vip = check->via == VIA_VIP, cannot_check = false;

	if (via_vip) {
		via_vip_address(services, service, check->port ?: service->key.port_min, &vip);
		cannot_check = via_vip_find(balancer, services, service, &vip, &source);
	}
	shared->check = *check;
	*append(next->checks, next->check_count) = shared;
	for_each(backend, service->backends, service->backend_count) {
		struct target **old = find(service, backend), *target;

		if (old && !memcmp((*old)->attempt.check, check, sizeof(*check))) {
			struct backend_health stored = backend->health;

			target = *old;
			shared->heard = target->verdict.service->heard;
			shared->heard_remote = target->verdict.service->heard_remote;
			kept[old - targets.items] = true;
			/* As after the backend was removed and added again between two polls. */
			if (copy_findings(&stored, &target->verdict.health))
				pending_raise();
		} else {
			target = target_new(service, backend, check);
		}
		target->cannot_check = cannot_check;
		target->verdict.service = shared;
		target->attempt.check = &shared->check;
		target->attempt.to = (struct endpoint){ via_vip ? vip : backend->at.addr,
							checked_port(service, backend) };
		target->attempt.steering =
			via_vip ? steering_to(services, backend, &source) : (struct steering){};
		*append(next->items, next->count) = target;
	}
}

static void count_descriptors(void)
{
	struct rlimit limit = { RLIM_INFINITY };

	getrlimit(RLIMIT_NOFILE, &limit);
	max_turns = limit.rlim_cur - min(limit.rlim_cur / 2, SPARE_DESCRIPTORS);
	give_turns();
}

void health_follow(const struct balancer *balancer, const struct services *services)
{
	bool *kept __free = allocate(targets.count, sizeof(*kept));
	struct targets next = {};

	for_each(service, services->items, services->count)
		if (service->check)
			follow_service(&next, kept, balancer, services, service);
	for (size_t i = 0; i < targets.count; i++)
		if (!kept[i])
			target_free(targets.items[i]);
	for_each(check, targets.checks, targets.check_count)
		free(*check);
	free(targets.checks);
	free(targets.items);
	targets = next;
	count_descriptors();
}

void health_report(struct service *service)
{
	if (!service->check)
		return;
	for_each(backend, service->backends, service->backend_count) {
		struct target **target = find(service, backend);

		/* The verdicts of a check that a command has just replaced no longer count. */
		if (target && (*target)->attempt.check->type == service->check->type)
			copy_findings(&backend->health, &(*target)->verdict.health);
	}
}

void health_stop(void)
{
	health_follow(NULL, &(struct services){});
}
