// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <sys/random.h>
#include <time.h>

#include "balancer.h"
#include "model/service.h"
#include "sys/lock.h"

_Static_assert(PCHLB_ARENA_LINES(MAX_SERVICES, MAX_BACKENDS, MAX_SLOTS) <
		       (1U << 29) / sizeof(union pchlb_line),
	       "the verifier allows no larger offset into the arena");

/* What tells one loaded copy of the object from another. */
struct identity {
	uint32_t map_id;
	uint32_t layout;
	bool set_up;
};

static int identify(const struct attachment *attachment, struct identity *identity)
{
	struct maps maps __cleanup(maps_close) = {};
	struct pchlb_state *state;

	if (maps_of_program(&maps, attachment->program))
		return -1;
	state = map_memory(&maps, PCHLB_STATE_MAP, false);
	if (!state)
		return fail_in("the program on %s", attachment->link->name);
	identity->map_id = maps_find(&maps, PCHLB_STATE_MAP)->info.id;
	identity->layout = state->layout;
	identity->set_up = state->hz;
	unmap_memory(&maps, PCHLB_STATE_MAP, state);
	return 0;
}

int balancer_owns(const struct balancer *balancer, const struct attachment *attachment)
{
	struct identity identity;

	if (identify(attachment, &identity))
		return -1;
	return balancer->state &&
	       identity.map_id == maps_find(&balancer->maps, PCHLB_STATE_MAP)->info.id;
}

/* Each use of "ip link" loads new maps. The balancer is the copy that has been set up. */
static int pick(struct balancer *balancer, const struct attachment **picked)
{
	const struct survey *survey = &balancer->survey;
	struct identity best = {};

	for_each(attachment, survey->items, survey->count) {
		struct identity identity;

		if (attachment->role != ROLE_BALANCER)
			continue;
		if (identify(attachment, &identity))
			return -1;
		balancer->other_layout = identity.layout != PCHLB_LAYOUT;
		if (balancer->other_layout)
			return fail(
				"the balancer on %s has map layout %u, and this pchlb knows "
				"only layout %u; use the release that attached it or a later one, or start "
				"afresh with 'pchlb detach'",
				attachment->link->name, identity.layout, PCHLB_LAYOUT);
		if (!*picked || identity.set_up > best.set_up) {
			*picked = attachment;
			best = identity;
		}
	}
	return 0;
}

static int map_all(struct balancer *balancer)
{
	bool writable = balancer->access == WRITE;

	balancer->state = map_memory(&balancer->maps, PCHLB_STATE_MAP, writable);
	balancer->arena = map_memory(&balancer->maps, MAP_ARENA, writable);
	balancer->backends = (struct pchlb_backend *)balancer->arena;
	return balancer->state && balancer->arena ? 0 : -1;
}

int balancer_find(struct balancer *balancer, enum access access)
{
	const struct attachment *attachment = NULL;

	if (!is_privileged())
		return -1;
	balancer->access = access;
	balancer->lock = lock_namespace(access == WRITE);
	if (balancer->lock < 0 || survey_take(&balancer->survey) || pick(balancer, &attachment))
		return -1;
	if (!attachment)
		return 0;
	if (maps_of_program(&balancer->maps, attachment->program))
		return -1;
	return map_all(balancer);
}

int balancer_open(struct balancer *balancer, enum access access)
{
	if (balancer_find(balancer, access))
		return -1;
	if (balancer->state)
		return 0;
	if (survey_find(&balancer->survey, NULL, ROLE_AGENT))
		return fail("no balancer is attached in this network namespace, only the agent; "
			    "'pchlb agent status' shows that");
	return fail("no balancer is attached in this network namespace; "
		    "start with 'pchlb attach DEV'");
}

void balancer_unlock(struct balancer *balancer)
{
	close_fd(&balancer->lock);
}

void balancer_close(struct balancer *balancer)
{
	unmap_memory(&balancer->maps, PCHLB_STATE_MAP, balancer->state);
	unmap_memory(&balancer->maps, MAP_ARENA, balancer->arena);
	maps_close(&balancer->maps);
	survey_free(&balancer->survey);
	close_fd(&balancer->lock);
	*balancer = (struct balancer){ .lock = -1 };
}

struct interfaces balancer_interfaces(const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;
	struct interfaces interfaces = {};

	for_each(link, survey->links.items, survey->links.count) {
		const struct attachment *attachment = survey_find(survey, link, ROLE_BALANCER);

		if (attachment)
			interfaces_add(&interfaces, link->name, attachment->hook);
	}
	return interfaces;
}

int balancer_create(struct balancer *balancer, const struct pchlb_limits *limits)
{
	uint32_t lines = PCHLB_ARENA_LINES(limits->services, limits->backends, limits->slots);
	const struct pchlb_bounds bounds = PCHLB_BOUNDS(lines, limits->backends);
	const struct map_size sizes[] = {
		{ MAP_ARENA, 1, lines * sizeof(union pchlb_line) },
		{ PCHLB_BOUNDS_MAP, 1, sizeof(bounds), &bounds },
		{ MAP_TRAFFIC, PCHLB_CHUNKS(limits->backends) },
		{ MAP_FLOWS, PCHLB_FLOW_LINES(limits->flows) },
		{},
	};

	if (maps_create(&balancer->maps, sizes) || map_all(balancer))
		return -1;
	balancer->state->limits = *limits;
	return balancer_set_up(balancer);
}

int balancer_create_like(struct balancer *balancer, const struct balancer *old,
			 const struct pchlb_limits *limits)
{
	static const char *const own[] = {
		PCHLB_STATE_MAP, PCHLB_BOUNDS_MAP, MAP_ARENA, MAP_TRAFFIC, MAP_FLOWS, MAP_SYNS, NULL
	};

	balancer->access = WRITE;
	if (maps_share_except(&balancer->maps, &old->maps, own) ||
	    balancer_create(balancer, limits))
		return -1;
	*balancer->state = *old->state;
	balancer->state->limits = *limits;
	balancer->state->root = balancer->state->used[0] = balancer->state->used[1] = 0;
	return 0;
}

int balancer_set_up(struct balancer *balancer)
{
	struct timespec jiffy;
	uint64_t secret;

	if (balancer->state->hz)
		return 0;
	if (clock_getres(CLOCK_MONOTONIC_COARSE, &jiffy))
		return fail_system("cannot find the kernel's tick rate");
	if (getrandom(&secret, sizeof(secret), 0) != sizeof(secret))
		return fail_system("cannot get random bytes");
	balancer->state->secret = secret;
	balancer->state->hz = (1000000000 + jiffy.tv_nsec / 2) / jiffy.tv_nsec;
	return 0;
}
