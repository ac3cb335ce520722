// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The rules of a flow table's buckets, against a naive reader that always reads all places. */
#include "abi/bucket.h"
#include "support.h"

#define HZ 250
#define IDLE pchlb_ticks_in(300, HZ)
#define SMALL 64
#define LARGE 65536

static struct pchlb_buckets_view view_of(struct pchlb_flow *flows, uint32_t count)
{
	return (struct pchlb_buckets_view){ flows, count, 0, 1, HZ, PCHLB_NEVER_EVICTED };
}

/* Here a tag is its own hash. */
static bool is_found(struct pchlb_buckets_view buckets, uint64_t tag)
{
	const struct pchlb_flow_line *line;

	buckets.hash = tag;
	pchlb_for_each_line(line, first, &buckets)
		for_each(entry, line->flows, PCHLB_LINE_FLOWS)
			if (entry->tag == tag)
				return true;
	return false;
}

/* The rule of eviction, written without costs. */
static bool may_give_way(pchlb_buckets buckets, union pchlb_lease lease)
{
	enum pchlb_flow_state phase = pchlb_state_of(lease.owner);
	bool closed = phase == PCHLB_FLOW_CLOSING || phase == PCHLB_FLOW_RESET;
	bool expired = lease.expires <= buckets->now;

	if (buckets->spares_routing)
		return expired && !closed;
	if (!(lease.owner & PCHLB_PINNED))
		return expired || phase != PCHLB_FLOW_ESTABLISHED;
	if (!closed)
		return expired;
	return lease.expires + pchlb_ticks_in(PCHLB_QUIET_SECONDS, HZ) <=
	       buckets->now + pchlb_ticks_in(PCHLB_CLOSING_SECONDS, HZ);
}

static bool is_free(pchlb_buckets buckets, union pchlb_lease lease)
{
	return may_give_way(buckets, lease) && lease.expires <= buckets->now &&
	       !(lease.owner & PCHLB_PINNED && pchlb_is_closed(lease));
}

/* Returns false if there was no room. */
static bool check_claim(pchlb_buckets buckets, struct pchlb_flow new)
{
	bool any_free = false, first_free = false, any_room = false;
	union pchlb_lease before[PCHLB_PLACES];
	int place;

	for (place = 0; place < PCHLB_PLACES; place++) {
		before[place] = pchlb_entry_at(buckets, place)->lease;
		any_free |= is_free(buckets, before[place]);
		first_free |= any_free && place < PCHLB_BUCKET_FLOWS;
		any_room |= may_give_way(buckets, before[place]);
	}
	assert_false(is_found(*buckets, new.tag));
	place = pchlb_claim(buckets, new.tag, new.lease, 0);
	assert_int_equal(place >= 0, any_room);
	if (place < 0)
		return false;
	assert_true(may_give_way(buckets, before[place]));
	if (!is_free(buckets, before[place]))
		assert_false(pchlb_is_closed(before[place]) ? first_free : any_free);
	assert_memory_equal(pchlb_entry_at(buckets, place), &new, sizeof(new));
	return true;
}

static void claims_take_what_may_give_way_and_searches_find_all(void **state)
{
	uint32_t refused = 0;

	seed_random(1);
	for (int round = 0; round < 100; round++) {
		struct pchlb_flow flows[SMALL] = {};
		struct pchlb_buckets_view buckets = view_of(flows, SMALL);
		uint32_t pace = 2 + random_below(20);

		for (int claim = 0; claim < 500; claim++) {
			uint64_t tag = random_key();

			buckets.now += random_below(pace);
			buckets.hash = tag;
			buckets.spares_routing = !random_below(8);
			refused += !check_claim(
				&buckets,
				(struct pchlb_flow){
					tag,
					pchlb_make_lease(
						1 | random_below(2) * PCHLB_PINNED,
						random_below(PCHLB_FLOW_HALF_OPEN),
						buckets.now + pchlb_ticks_in(PCHLB_CLOSING_SECONDS,
									     HZ)) });
			for_each(entry, flows, SMALL)
				assert_true(!entry->tag || is_found(buckets, entry->tag));
		}
	}
	assert_in_range(refused, 100, 100 * 500 / 2);
}

/* Returns the entry, or NULL. */
static struct pchlb_flow *claim_any(struct pchlb_buckets_view buckets, uint32_t owner,
				    uint32_t share)
{
	uint64_t tag = random_key();
	int place;

	buckets.hash = tag;
	place = pchlb_claim(&buckets, tag, (union pchlb_lease){ .owner = owner, .expires = IDLE },
			    share);
	return place < 0 ? NULL : pchlb_entry_at(&buckets, place);
}

#define ESTABLISHED (PCHLB_FLOW_ESTABLISHED << PCHLB_STATE_SHIFT | 1)

/* Flows that come and go spread less evenly than those that only come. */
static void under_a_thousandth_is_refused_at_80_percent(void **state)
{
	static struct pchlb_flow flows[LARGE], *live[LARGE * 8 / 10];
	uint32_t refused = 0, claims = 10 * LARGE;

	seed_random(2);
	for (uint32_t i = 0; i < claims; i++) {
		struct pchlb_flow **flow =
			&live[i < ARRAY_SIZE(live) ? i : random_below(ARRAY_SIZE(live))];

		if (*flow)
			pchlb_forget_entry(*flow);
		*flow = claim_any(view_of(flows, LARGE), ESTABLISHED, 0);
		refused += !*flow;
	}
	print_message("%u of %u flows were refused\n", refused, claims);
	assert_in_range(refused, 0, claims / 2000);
}

static void a_flood_of_pinned_entries_leaves_a_share(void **state)
{
	static struct pchlb_flow flows[LARGE];
	uint32_t flood = 0, others = 0;

	seed_random(3);
	for (uint32_t i = 0; i < 2 * LARGE; i++)
		flood += !!claim_any(view_of(flows, LARGE), PCHLB_PINNED | 1, 1);
	for (uint32_t i = 0; i < LARGE / 5; i++)
		others += !!claim_any(view_of(flows, LARGE), ESTABLISHED, 0);
	assert_in_range(flood, LARGE / 2, LARGE * 2 / 3);
	assert_in_range(others, LARGE / 5 - LARGE / 5000, LARGE / 5);
}

static void a_torn_handshake_is_no_flows(void **state)
{
	union pchlb_lease own = pchlb_make_lease(1, PCHLB_FLOW_NEW, IDLE);
	uint64_t tag = pchlb_handshake_tag(7, 8);
	struct pchlb_flow entry = { pchlb_seal(tag, own), own };

	assert_int_equal(pchlb_read_syn(&entry).tag, tag);
	entry.lease = pchlb_make_lease(2, PCHLB_FLOW_NEW, IDLE);
	assert_int_not_equal(pchlb_read_syn(&entry).tag >> 32, 7);
}

static void an_entry_that_was_taken_meanwhile_is_left_alone(void **state)
{
	struct pchlb_flow flows[PCHLB_BUCKET_FLOWS] = {};
	struct pchlb_buckets_view bucket = view_of(flows, ARRAY_SIZE(flows));
	union pchlb_lease winner = pchlb_make_lease(1, PCHLB_FLOW_ESTABLISHED, IDLE);
	int victim = pchlb_victim(&bucket, 0);

	assert_int_equal(pchlb_claim(&bucket, 7, winner, 0), victim);
	assert_false(pchlb_take_place(&bucket, victim, 2, winner.both + 1));
	assert_int_equal(flows[victim].lease.both, winner.both);
}

static void a_flow_that_has_lost_its_entry_neither_reads_nor_writes_it(void **state)
{
	struct pchlb_flow flows[PCHLB_BUCKET_FLOWS] = {};
	struct pchlb_buckets_view bucket = view_of(flows, ARRAY_SIZE(flows));
	union pchlb_lease first = pchlb_make_lease(1, PCHLB_FLOW_NEW, IDLE);
	union pchlb_lease other = pchlb_make_lease(2, PCHLB_FLOW_NEW, IDLE);
	struct pchlb_flow *entry = &flows[pchlb_claim(&bucket, 7, first, 0)];

	assert_int_equal(pchlb_own_lease(entry, 7).both, first.both);
	/* Even the same lease does not make the entry the first flow's again. */
	assert_true(pchlb_take_place(&bucket, entry - flows, 8, first.both));
	assert_int_equal(pchlb_backend_of(pchlb_own_lease(entry, 7)), 0);
	assert_false(pchlb_replace_lease(entry, 7, first, other));
	assert_true(pchlb_replace_lease(entry, 8, first, other));
	assert_int_equal(pchlb_own_lease(entry, 8).both, other.both);

	/* Another writer is halfway through. */
	entry->lease = pchlb_reservation(other);
	assert_int_equal(pchlb_backend_of(pchlb_own_lease(entry, 8)), 0);
	assert_false(pchlb_replace_lease(entry, 8, entry->lease, first));
	assert_false(pchlb_take_place(&bucket, entry - flows, 9, first.both));
	pchlb_forget_entry(entry);
	assert_true(pchlb_is_reserved(entry->lease));
}

static void a_closed_flow_routes_for_the_idle_time(void **state)
{
	const uint32_t last_packet = 1000;
	union pchlb_lease lease = pchlb_make_lease(
		1, PCHLB_FLOW_CLOSING, last_packet + pchlb_ticks_in(PCHLB_CLOSING_SECONDS, HZ));

	/* User space's clock may be a tick behind. */
	for (uint32_t now = last_packet - 1; now < last_packet + 2 * IDLE; now++)
		assert_int_equal(pchlb_still_routes(lease, IDLE, now, HZ),
				 now < last_packet + IDLE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(claims_take_what_may_give_way_and_searches_find_all),
		cmocka_unit_test(under_a_thousandth_is_refused_at_80_percent),
		cmocka_unit_test(a_flood_of_pinned_entries_leaves_a_share),
		cmocka_unit_test(a_torn_handshake_is_no_flows),
		cmocka_unit_test(an_entry_that_was_taken_meanwhile_is_left_alone),
		cmocka_unit_test(a_flow_that_has_lost_its_entry_neither_reads_nor_writes_it),
		cmocka_unit_test(a_closed_flow_routes_for_the_idle_time),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
