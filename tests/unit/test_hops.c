// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* A model of second chances: after any changes, are all of a flow's former owners listed? */
#include "model/placement/marks.h"
#include "support.h"

#define KEYS 100
#define MOST_BACKENDS 64
#define NOW 1000

struct world {
	struct service service;
	uint32_t next; /* the number of the next backend to add */
	uint64_t owners[KEYS]; /* a bit for each backend that a key has had */
	bool crowded; /* some slot has had more former owners than a mark holds */
	bool fell_back[KEYS];
};

struct tally {
	uint64_t formers, missed, hops, flows;
};

static uint32_t number_of(const struct service *service, uint32_t backend)
{
	return service->backends[backend].at.addr.bytes[15] - 1;
}

static uint32_t position_of(const struct service *service, uint32_t backend)
{
	return backend;
}

static uint32_t *encode_marks(const struct service *service, uint32_t span)
{
	uint32_t *words = allocate(span, PCHLB_MARK_WORDS * sizeof(*words));

	for (uint32_t slot = 0; slot < service->mark_count; slot++)
		mark_encode(words + slot * PCHLB_MARK_WORDS, service, &service->marks[slot],
			    service->marks[slot].until, position_of);
	return words;
}

/* The backends that a former owner may be expected among: all that are there but a second down. */
static uint64_t reachable(const struct service *service, uint64_t owners, uint32_t *down)
{
	uint64_t present = 0, downs = 0;

	for (uint32_t i = 0; i < service->backend_count; i++)
		*(backend_is_alive(&service->backends[i]) ? &present : &downs) |=
			1ULL << number_of(service, i);
	*down = __builtin_popcountll(downs);
	return owners & (*down == 1 ? present | downs : present);
}

/* Checks the guarantee for each key, and notes where it goes now. */
static void observe(struct world *world, uint32_t most, struct tally *tally)
{
	const struct service *service = &world->service;
	struct table table __cleanup(table_free) = table_build(service);
	struct pchlb_history history = { .span = marks_span(service, &table), .now = NOW };
	uint32_t *words __free = encode_marks(service, history.span);

	history.marks = words;
	for (uint64_t i = 0; i < KEYS; i++) {
		struct pchlb_walk walk = { .key = pch_mix(i), .max_hops = most };
		uint32_t down;
		uint64_t wanted = reachable(service, world->owners[i], &down), listed = 0;
		struct pchlb_choice choice = {};

		if (table_choose(&table, walk.key, &choice)) {
			walk.backends[walk.count++] = choice.backend;
			world->owners[i] |= 1ULL << number_of(service, choice.backend);
		}
		pchlb_walk(&walk, &table.select, &history, true);
		for_each(backend, walk.backends, walk.count)
			listed |= 1ULL << number_of(service, *backend);
		if (walk.count && walk.count <= most && !world->crowded && !world->fell_back[i])
			assert_int_equal(wanted & ~listed, 0);
		world->fell_back[i] |= choice.probes > PCHLB_PROBES;
		tally->formers += __builtin_popcountll(wanted);
		tally->missed += __builtin_popcountll(wanted & ~listed);
		tally->hops += walk.count - !!walk.count;
		tally->flows++;
	}
}

static struct world start(uint32_t backends)
{
	struct world world = { make_service(backends), backends };

	world.service.options.flows = PCHLB_FLOWS_SECOND_CHANCE;
	observe(&world, PCHLB_HOPS_V6, &(struct tally){});
	return world;
}

static void commit(struct world *world, struct service *after, uint32_t most, struct tally *tally)
{
	struct service *before = &world->service;

	marks_update(after, before, NOW);
	for (uint32_t slot = 0; slot < min(before->mark_count, after->mark_count); slot++) {
		uint32_t oldest = before->marks[slot].formers[1];
		const struct backend *old =
			oldest == HOLE ? NULL :
					 service_backend(after, &before->backends[oldest].at);
		const uint32_t *now = after->marks[slot].formers;

		world->crowded |= old && old != &after->backends[now[0]] &&
				  (now[1] == HOLE || old != &after->backends[now[1]]);
	}
	service_free(before);
	*before = *after;
	observe(world, most, tally);
}

static void change_at_random(struct world *world, struct service *service)
{
	uint32_t chosen = random_below(service->backend_count);
	struct backend_options *options = &service->backends[chosen].options;

	switch (random_below(8)) {
	case 0:
		for (uint32_t n = 1 + random_below(4); n && world->next < MOST_BACKENDS; n--)
			add_backend(service, world->next++, 1 + random_below(2));
		break;
	case 1:
		if (service->backend_count > 2)
			remove_backend(service, number_of(service, chosen));
		break;
	case 2:
		options->weight = random_below(4);
		slots_place(service, service);
		break;
	case 3:
		options->shed = 25 * random_below(5);
		break;
	case 4:
		slots_compact(service);
		break;
	default:
		options->state =
			options->state == STATE_UP ? STATE_DRAIN + random_below(2) : STATE_UP;
	}
}

static void report(const char *what, uint32_t most, const struct tally *tally)
{
	print_message("%s, %u hops: %.4f%% of owners missed, %.2f hops a packet\n", what, most,
		      100.0 * (double)tally->missed / (double)tally->formers,
		      (double)tally->hops / (double)tally->flows);
}

static void random_changes(void **state)
{
	static const uint32_t limits[] = { PCHLB_HOPS_V6, PCHLB_HOPS_V4 };

	for_each(most, limits, ARRAY_SIZE(limits)) {
		struct tally tally = {};

		seed_random(1);
		for (int sequence = 0; sequence < 5000; sequence++) {
			struct world world = start(10);

			for (int step = 0; step < 8; step++) {
				struct service after = service_copy(&world.service);

				change_at_random(&world, &after);
				commit(&world, &after, *most,
				       step == 7 ? &tally : &(struct tally){});
			}
			service_free(&world.service);
		}
		report("8 random changes to a pool of 10", *most, &tally);
		assert_above(0.0005, (double)tally.missed / (double)tally.formers);
	}
}

static void set_state(struct world *world, uint32_t first, uint32_t count, enum backend_state state,
		      struct tally *tally)
{
	struct service after = service_copy(&world->service);

	for_each(backend, after.backends + first, count)
		backend->options.state = state;
	commit(world, &after, PCHLB_HOPS_V6, tally);
}

static void growing_and_draining_back_miss_nobody(void **state)
{
	struct world world = start(10);
	struct service after = service_copy(&world.service);
	struct tally tally = {};

	for (uint32_t number = 10; number < 20; number++)
		add_backend(&after, number, 1);
	commit(&world, &after, PCHLB_HOPS_V6, &tally);
	set_state(&world, 10, 10, STATE_DRAIN, &tally);
	report("10 to 20 and back", PCHLB_HOPS_V6, &tally);
	assert_int_equal(tally.missed, 0);
	service_free(&world.service);
}

static void a_rolling_restart_misses_nobody(void **state)
{
	struct world world = start(50);
	struct tally tally = {};

	for (uint32_t i = 0; i < 50; i++) {
		set_state(&world, i, 1, STATE_DOWN, &tally);
		set_state(&world, i, 1, STATE_UP, &tally);
	}
	report("a rolling restart of 50", PCHLB_HOPS_V6, &tally);
	assert_int_equal(tally.missed, 0);
	service_free(&world.service);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(random_changes),
		cmocka_unit_test(growing_and_draining_back_miss_nobody),
		cmocka_unit_test(a_rolling_restart_misses_nobody),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
