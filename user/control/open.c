// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "open.h"
#include "store/core/logs.h"
#include "store/flows/layout2.h"
#include "store/migrate/layout1.h"
#include "sys/lock.h"

/* What tells one loaded copy of the object from another. */
struct identity {
	uint32_t map_id;
	uint32_t layout;
	size_t state_bytes;
	bool set_up;
	uint64_t secret; /* the same in all generations of one balancer */
	uint32_t generation;
};

static int identify(const struct attachment *attachment, struct identity *identity)
{
	struct maps maps __cleanup(maps_close) = {};
	struct pchlb_state *state;

	if (maps_of_program(&maps, attachment->program, PCHLB_STATE_MAP))
		return -1;
	state = map_memory(&maps, PCHLB_STATE_MAP, false);
	if (!state)
		return fail_in("the program on %s", attachment->link->name);
	identity->map_id = maps_find(&maps, PCHLB_STATE_MAP)->info.id;
	identity->layout = state->layout;
	identity->state_bytes = map_bytes(maps_find(&maps, PCHLB_STATE_MAP));
	identity->set_up = state->hz;
	identity->secret = state->secret;
	identity->generation = state->layout == PCHLB1_LAYOUT ? 0 : state->generation;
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

static int check_layout(const struct attachment *attachment, const struct identity *identity)
{
	if (identity->layout < PCHLB1_LAYOUT || identity->layout > PCHLB_LAYOUT)
		return fail("the balancer on %s has map layout %u, and this pchlb knows only up to "
			    "layout %u; use the release that attached it or a later one, or start "
			    "afresh with 'pchlb detach'",
			    attachment->link->name, identity->layout, PCHLB_LAYOUT);
	if (identity->layout != PCHLB1_LAYOUT &&
	    identity->state_bytes != sizeof(struct pchlb_state))
		return fail(
			"the balancer on %s is from a build between two releases, and this pchlb "
			"cannot read its maps; run 'pchlb save' with that build, and start "
			"afresh with 'pchlb detach'",
			attachment->link->name);
	return 0;
}

/*
 * Each use of "ip link" loads new maps, and the balancer is the copy that has been set up. A
 * command that was killed while it moved the balancer to new maps leaves two generations of it. The
 * newer one counts, even if only a punt handler or an egress program has it so far.
 */
static bool is_better(const struct attachment *attachment, const struct identity *identity,
		      const struct identity *best)
{
	if (best->set_up)
		return identity->secret == best->secret && identity->generation > best->generation;
	return attachment->role == ROLE_BALANCER && (identity->set_up || !best->map_id);
}

/* Looks at the programs that have @role, and updates *picked and @best. */
static int pick_among(struct balancer *balancer, enum role role, const struct attachment **picked,
		      struct identity *best)
{
	for_each(attachment, balancer->survey.items, balancer->survey.count) {
		struct identity identity;

		if (attachment->role != role)
			continue;
		if (identify(attachment, &identity))
			return -1;
		balancer->other_layout =
			role == ROLE_BALANCER && check_layout(attachment, &identity);
		if (balancer->other_layout)
			return -1;
		if (is_better(attachment, &identity, best)) {
			*picked = attachment;
			*best = identity;
		}
	}
	return 0;
}

static int pick(struct balancer *balancer, const struct attachment **picked)
{
	static const enum role roles[] = { ROLE_BALANCER, ROLE_PUNT_HANDLER, ROLE_EGRESS };
	struct identity best = {};

	for_each(role, roles, ARRAY_SIZE(roles))
		if (pick_among(balancer, *role, picked, &best))
			return -1;
	return 0;
}

int balancer_map(struct balancer *balancer)
{
	bool writable = balancer->access == WRITE;

	balancer->state = map_memory(&balancer->maps, PCHLB_STATE_MAP, writable);
	if (!balancer->state)
		return -1;
	if (balancer->state->layout == PCHLB1_LAYOUT)
		return layout1_convert(balancer);
	if (balancer->state->layout == PCHLB2_LAYOUT)
		balancer->old.state = balancer->state;
	balancer->arena = map_memory(&balancer->maps, MAP_ARENA, writable);
	balancer->backends = map_memory(&balancer->maps, MAP_BACKENDS, writable);
	return balancer->arena && balancer->backends ? 0 : -1;
}

static int open_through(struct balancer *balancer, const struct attachment *attachment)
{
	if (maps_of_program(&balancer->maps, attachment->program, NULL))
		return -1;
	return balancer_map(balancer);
}

int balancer_open_maps(struct balancer *balancer, const struct maps *maps)
{
	if (maps_share_all(&balancer->maps, maps))
		return -1;
	return balancer_map(balancer);
}

int balancer_find_predecessor(struct balancer *old, const struct balancer *balancer)
{
	old->access = WRITE;
	for_each(attachment, balancer->survey.items, balancer->survey.count) {
		struct identity identity;

		if (attachment->role == ROLE_AGENT)
			continue;
		if (identify(attachment, &identity))
			return -1;
		if (identity.secret == balancer->state->secret &&
		    identity.generation + 1 == balancer->state->generation)
			return open_through(old, attachment);
	}
	return 0;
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
	return attachment && (open_through(balancer, attachment) || logs_store(balancer) < 0) ? -1 :
												0;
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

void balancer_close(struct balancer *balancer)
{
	if (balancer->old.state && balancer->old.state != balancer->state)
		layout1_free(balancer);
	unmap_memory(&balancer->maps, PCHLB_STATE_MAP, balancer->state);
	unmap_memory(&balancer->maps, MAP_ARENA, balancer->arena);
	unmap_memory(&balancer->maps, MAP_BACKENDS, balancer->backends);
	maps_close(&balancer->maps);
	survey_free(&balancer->survey);
	unlock_namespace(&balancer->lock);
	*balancer = (struct balancer){ .lock = -1 };
}
