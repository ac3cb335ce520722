// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "marks.h"
#include "slots.h"

const struct mark unmarked = { .admit = PCHLB_ADMIT_ALL, .formers = { HOLE, HOLE } };

struct mark *mark_at(struct service *service, uint32_t slot)
{
	while (service->mark_count <= slot)
		*append(service->marks, service->mark_count) = unmarked;
	return &service->marks[slot];
}

/* The latest first. One too many pushes the oldest out. */
void mark_add_former(struct mark *mark, uint32_t backend)
{
	_Static_assert(ARRAY_SIZE(mark->formers) == PCHLB_MARK_FORMERS, "a mark has two formers");

	if (backend == HOLE || backend == mark->formers[0])
		return;
	mark->formers[1] = mark->formers[0];
	mark->formers[0] = backend;
}

/* Returns how many slots those marks span. */
static uint32_t inherit(struct service *after, const struct service *before,
			const uint32_t *positions, uint32_t now)
{
	uint32_t latest = after->options.remember < before->options.remember ?
				  now + after->options.remember / SECOND :
				  UINT32_MAX;
	uint32_t span = 0;

	for (uint32_t slot = 0; slot < before->mark_count; slot++) {
		const struct mark *old = &before->marks[slot];
		struct mark *mark;

		if (old->until <= now)
			continue;
		span = slot + 1;
		mark = mark_at(after, slot);
		mark->until = max(mark->until, min(old->until, latest));
		mark->below = max(mark->below, old->below);
		mark->admit = min(mark->admit, old->admit);
		for (int i = PCHLB_MARK_FORMERS - 1; i >= 0; i--)
			if (old->formers[i] != HOLE)
				mark_add_former(mark, positions[old->formers[i]]);
	}
	return span;
}

/* A slot that the old table had. @new is 0 if the new one lacks it. */
static void mark_old_slot(struct service *after, uint32_t slot, uint32_t old, uint32_t new,
			  bool gone, uint32_t owner, uint32_t until)
{
	uint32_t admit = pchlb_slot_admit(old);
	bool lost = admit && (owner != pchlb_slot_backend(new) || pchlb_slot_admit(new) < admit);
	struct mark *mark;

	if (!gone && !lost && admit == pchlb_slot_admit(new))
		return;
	/* All its flows were with a backend that has been removed. */
	if (admit == PCHLB_ADMIT_ALL && owner == HOLE)
		return;
	mark = mark_at(after, slot);
	mark->until = max(mark->until, until);
	mark->admit = min(mark->admit, admit);
	if (lost)
		mark_add_former(mark, owner);
}

static void mark_change(struct service *after, const struct service *before,
			const uint32_t *positions, uint32_t span, uint32_t now)
{
	struct table old_table __cleanup(table_free) = table_build(before);
	struct table new_table __cleanup(table_free) = table_build(after);
	const struct pchlb_table *old = &old_table.select, *new = &new_table.select;
	uint32_t until = now + after->options.remember / SECOND;
	uint32_t largest = max(old->slots, span); /* of the tables still remembered */

	for (uint32_t slot = 0; slot < old->slots; slot++)
		mark_old_slot(after, slot, old->words[slot],
			      slot < new->slots ? new->words[slot] : 0, slot >= new->slots,
			      positions[pchlb_slot_backend(old->words[slot])], until);
	if (!largest || new->slots == old->slots)
		return;
	for (uint32_t slot = old->slots; slot < max(new->slots, span); slot++) {
		struct mark *mark = mark_at(after, slot);

		if (slot < new->slots)
			mark->until = max(mark->until, until);
		mark->below = max(mark->below, min(slot, largest));
	}
}

static void prune(struct service *service, uint32_t now)
{
	bool wanted = service->options.flows == PCHLB_FLOWS_SECOND_CHANCE;

	for_each(mark, service->marks, service->mark_count)
		if (mark->until <= now || !wanted)
			*mark = unmarked;
	while (service->mark_count && !service->marks[service->mark_count - 1].until)
		service->mark_count--;
}

void marks_update(struct service *after, const struct service *before, uint32_t now)
{
	uint32_t *positions __free = NULL;

	prune(after, now);
	/* Under another key, the slots say nothing of where a flow was. */
	if (!before || after->options.flows != PCHLB_FLOWS_SECOND_CHANCE ||
	    after->options.seed != before->options.seed ||
	    after->options.hash != before->options.hash ||
	    !after->options.persistence != !before->options.persistence)
		return;
	positions = match_backends(before, after);
	mark_change(after, before, positions, inherit(after, before, positions, now), now);
	prune(after, now);
}

static const struct mark *live_mark(const struct service *service, uint32_t slot, uint32_t now)
{
	return slot < service->mark_count && service->marks[slot].until > now ?
		       &service->marks[slot] :
		       &unmarked;
}

bool marks_equal(const struct service *a, const struct service *b, uint32_t now)
{
	for (uint32_t slot = 0; slot < max(a->mark_count, b->mark_count); slot++)
		if (memcmp(live_mark(a, slot, now), live_mark(b, slot, now), sizeof(struct mark)) !=
		    0)
			return false;
	return true;
}

uint32_t marks_span(const struct service *service, const struct table *table)
{
	return service->mark_count ? max(service->mark_count, table->select.slots) : 0;
}

void mark_encode(uint32_t words[PCHLB_MARK_WORDS], const struct service *service,
		 const struct mark *mark, uint32_t until,
		 uint32_t (*name)(const struct service *service, uint32_t backend))
{
	words[PCHLB_MARK_UNTIL] = until;
	words[PCHLB_MARK_PAST] = pchlb_slot(mark->below, mark->admit);
	for (int i = 0; i < PCHLB_MARK_FORMERS; i++) {
		uint32_t former = mark->formers[i];

		words[PCHLB_MARK_FORMER + i] = 0;
		if (former != HOLE)
			words[PCHLB_MARK_FORMER + i] =
				name(service, former) | PCHLB_FORMER_HELD |
				(backend_is_alive(&service->backends[former]) ? 0 :
										PCHLB_FORMER_DOWN);
	}
}
