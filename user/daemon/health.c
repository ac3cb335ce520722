// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "health.h"
#include "pending.h"
#include "sys/system.h"

#define RAMP_STEP 10 /* percent */

uint64_t checks_done[OUTCOMES];

struct target {
	struct service_key key;
	struct endpoint backend;
	struct attempt attempt;
	struct event *timer, *ramp_timer;
	uint64_t started; /* the last attempt, in milliseconds */
	uint64_t stalled; /* loop_stalled_ms() at that time */
	uint32_t streak; /* of results against its state */
	uint8_t failing, ramp;
	bool cannot_check; /* there is no way to check it */
};

/* Sorted like the services and their backends. */
static struct targets {
	struct target **items;
	size_t count;
	struct check **checks;
	size_t check_count;
} targets;

static int compare_targets(const void *a, const void *b)
{
	const struct target *x = *(struct target *const *)a, *y = *(struct target *const *)b;

	return service_key_compare(&x->key, &y->key) ?: endpoint_compare(&x->backend, &y->backend);
}

static struct target **find(const struct service *service, const struct backend *backend)
{
	const struct target *key = &(struct target){ service->key, backend->at };

	return search(&key, targets.items, targets.count, sizeof(void *), compare_targets);
}

static uint32_t random_up_to(uint32_t most)
{
	uint32_t random;

	evutil_secure_rng_get_bytes(&random, sizeof(random));
	return random % (most + 1);
}

static void set_ramp(struct target *target, uint8_t ramp)
{
	target->ramp = ramp;
	if (ramp)
		after_ms(target->ramp_timer,
			 target->attempt.check->slow_start / (100 / RAMP_STEP - 1));
}

static void on_ramp(int fd, short what, void *data)
{
	struct target *target = data;

	set_ramp(target, target->ramp - min(target->ramp, RAMP_STEP));
	pending_raise();
}

static void judge(struct target *target, enum outcome outcome, const char *why)
{
	const struct check *check = target->attempt.check;

	target->streak = (outcome == FAILED) == target->failing ? 0 : target->streak + 1;
	if (target->streak < (target->failing ? check->rise : check->fall))
		return;
	target->streak = 0;
	target->failing = !target->failing;
	set_ramp(target, !target->failing && check->slow_start ? 100 - RAMP_STEP : 0);
	log_line("service %s: backend %s %s%s", service_key_text(&target->key).s,
		 endpoint_text(&target->backend).s,
		 target->failing ? "is failing: " : "has recovered", target->failing ? why : "");
	pending_raise();
}

static void on_outcome(struct attempt *attempt, enum outcome outcome, const char *why)
{
	struct target *target = container_of(attempt, struct target, attempt);
	uint64_t taken = now_ms() - target->started;

	if (outcome == FAILED &&
	    loop_stalled_ms() - target->stalled > attempt->check->timeout / 2) {
		outcome = UNDECIDED;
		why = "the daemon was held up for over half of their timeout";
	}
	checks_done[outcome]++;
	if (outcome == UNDECIDED)
		log_rate_limited("cannot run some checks, so their backends stay as they are: %s",
				 why);
	else
		judge(target, outcome, why);
	after_ms(target->timer, attempt->check->interval - min(taken, attempt->check->interval) +
					random_up_to(attempt->check->jitter));
}

static void on_due(int fd, short what, void *data)
{
	struct target *target = data;

	target->started = now_ms();
	target->stalled = loop_stalled_ms();
	if (target->cannot_check)
		on_outcome(&target->attempt, UNDECIDED,
			   "'via: vip' needs a route to the VIP through an attached interface, "
			   "and an address of this host that is not a VIP");
	else
		attempt_start(&target->attempt);
}

static struct target *target_new(const struct service *service, const struct backend *backend,
				 const struct check *check)
{
	struct target *target = allocate(1, sizeof(*target));

	*target = (struct target){ service->key,
				   backend->at,
				   { check, .on_outcome = on_outcome },
				   .failing = backend->health.failing };
	target->timer = new_event(-1, 0, on_due, target);
	target->ramp_timer = new_event(-1, 0, on_ramp, target);
	set_ramp(target, backend->health.ramp);
	/* Spread over the interval, so that they do not all come at once. */
	after_ms(target->timer, random_up_to(check->interval));
	return target;
}

static void target_free(struct target *target)
{
	attempt_stop(&target->attempt);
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
	union pchlb_addr source = {};
	struct check *check = duplicate(service->check, 1, sizeof(*check));
	bool via_vip = check->via == VIA_VIP,
	     cannot_check = via_vip && via_vip_find(balancer, services, service, &source);

	*append(next->checks, next->check_count) = check;
	for_each(backend, service->backends, service->backend_count) {
		struct target **old = find(service, backend), *target;

		if (old && !memcmp((*old)->attempt.check, check, sizeof(*check))) {
			target = *old;
			kept[old - targets.items] = true;
			/* As after the backend was removed and added again between two polls. */
			if (target->failing != backend->health.failing ||
			    target->ramp != backend->health.ramp)
				pending_raise();
		} else {
			target = target_new(service, backend, check);
		}
		target->cannot_check = cannot_check;
		target->attempt.check = check;
		target->attempt.to =
			(struct endpoint){ via_vip ? service->key.vip : backend->at.addr,
					   checked_port(service, backend) };
		target->attempt.steering =
			via_vip ? steering_to(services, backend, &source) : (struct steering){};
		*append(next->items, next->count) = target;
	}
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
}

void health_report(struct service *service)
{
	if (!service->check)
		return;
	for_each(backend, service->backends, service->backend_count) {
		struct target **target = find(service, backend);

		if (target) {
			backend->health.failing = (*target)->failing;
			backend->health.ramp = (*target)->ramp;
		}
	}
}

void health_stop(void)
{
	health_follow(NULL, &(struct services){});
}
