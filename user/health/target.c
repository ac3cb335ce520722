// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "loop/pending.h"
#include "target.h"

static void set_ramp(struct target *target, uint8_t ramp)
{
	target->health.ramp = ramp;
	if (ramp)
		after_ms(target->ramp_timer, target->slow_start / (100 / RAMP_STEP - 1));
}

static void on_ramp(int fd, short what, void *data)
{
	struct target *target = data;

	set_ramp(target, target->health.ramp - min(target->health.ramp, RAMP_STEP));
	pending_raise();
}

/* Of several checks, the worst gives the cause. */
static int severity(const struct backend_health *health)
{
	return health->failing ? 4 - health->cut_off : health->cut_off ? 2 : !!health->cause.kind;
}

static struct backend_health joint_health(const struct target *target)
{
	struct backend_health joint = { .ramp = target->health.ramp };
	int worst = 0;

	for (uint32_t i = 0; i < target->count; i++) {
		const struct backend_health *one = &target->checkers[i].verdict.health;
		bool has_failed = one->failing && !one->cut_off && !one->unproven;

		joint.failing |= one->failing;
		joint.unproven |= one->unproven;
		joint.cut_off |= one->cut_off;
		joint.failed_checks |= has_failed << i;
		joint.answered_checks |= (has_failed && one->answered_checks) << i;
		/* Only an agent sets these, and a service has one at most. */
		joint.wish |= one->wish;
		joint.withheld |= one->withheld;
		joint.told_weight |= one->told_weight;
		if (severity(one) > worst) {
			worst = severity(one);
			joint.cause = (struct cause){ one->cause.kind, i, one->cause.detail };
			joint.since = one->since;
		}
	}
	joint.cut_off &= !joint.failed_checks;
	return joint;
}

static void on_verdict(void *owner)
{
	struct target *target = owner;
	struct backend_health before = target->health;

	target->health = joint_health(target);
	if (target->health.failing != before.failing)
		set_ramp(target, before.failing && target->slow_start ? RAMP_START : 0);
	else if (before.failing && before.since)
		target->health.since = before.since;
	if (target_report(target, &before))
		pending_raise();
}

/* The part of a stored health that may be due to check @position. */
static struct backend_health share_of(const struct backend_health *stored,
				      const struct service *service, uint32_t position)
{
	bool is_agent = check_of(service, position)->type == CHECK_AGENT;
	/* With no bits, any check may be the one. But an agent is never cut off. */
	bool is_concerned = stored->failed_checks ? stored->failed_checks >> position & 1 :
						    !is_agent || service->check_count == 1;
	struct backend_health share = {};

	if (is_concerned || stored->unproven)
		share = (struct backend_health){
			.since = stored->since,
			.cause = stored->cause.check == position ? stored->cause : share.cause,
			.failing = stored->failing,
			.answered_checks = stored->answered_checks >> position & 1,
			.unproven = stored->unproven,
			.cut_off = stored->cut_off,
		};
	if (is_agent) {
		share.wish = stored->wish;
		share.withheld = stored->withheld;
		share.told_weight = stored->told_weight;
	}
	return share;
}

struct target *target_new(const struct service *service, const struct backend *backend)
{
	struct target *target =
		allocate(1, sizeof(*target) + service->check_count * sizeof(struct checker));

	*target = (struct target){ service->key, backend->at, .health = backend->health,
				   .count = service->check_count };
	for (uint32_t i = 0; i < target->count; i++) {
		target->slow_start = max(target->slow_start, service->checks[i].slow_start);
		target->checkers[i] = (struct checker){
			{ service->key, backend->at,
			  .health = share_of(&backend->health, service, i) },
			{ &service->checks[i] },
			.on_verdict = on_verdict,
			.owner = target,
		};
		checker_start(&target->checkers[i]);
	}
	target->ramp_timer = new_event(-1, 0, on_ramp, target);
	set_ramp(target, backend->health.ramp);
	return target;
}

void target_free(struct target *target)
{
	for_each(checker, target->checkers, target->count)
		checker_stop(checker);
	event_free(target->ramp_timer);
	free(target);
}

bool target_report(const struct target *target, struct backend_health *to)
{
	struct backend_health old = *to;

	*to = target->health;
	to->by_command = old.by_command;
	to->unready = old.unready;
	to->departed_at = old.departed_at;
	to->drains = old.drains;
	to->resets = old.resets;
	to->gives_way = old.gives_way;
	to->load_shed = old.load_shed;
	return memcmp(to, &old, sizeof(old)) != 0;
}
