// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The rules of a flow table's bucket, against a naive table that always reads all of it. */
#include "abi/bucket.h"
#include "support.h"

#define HZ 250
#define IDLE pchlb_ticks_in(300, HZ)
#define LINES (PCHLB_BUCKET_FLOWS / PCHLB_LINE_FLOWS)

static bool is_found(pchlb_bucket bucket, uint64_t tag)
{
	const struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, bucket)
		for_each(entry, line->flows, PCHLB_LINE_FLOWS)
			if (entry->tag == tag)
				return true;
	return false;
}

/* The rule of eviction, written without costs. */
static bool may_give_way(pchlb_bucket bucket, union pchlb_lease lease)
{
	enum pchlb_flow_state phase = pchlb_state_of(lease.owner);
	bool closed = phase == PCHLB_FLOW_CLOSING || phase == PCHLB_FLOW_RESET;
	bool expired = lease.expires <= bucket->now;

	if (bucket->spares_routing)
		return expired && !closed;
	if (bucket->table != PCHLB_ON_CHANGE_TABLE)
		return expired || phase != PCHLB_FLOW_ESTABLISHED;
	if (!closed)
		return expired;
	return lease.expires + pchlb_ticks_in(PCHLB_QUIET_SECONDS, HZ) <=
	       bucket->now + pchlb_ticks_in(PCHLB_CLOSING_SECONDS, HZ);
}

/* Free entries all rank alike. The others rank by when they expire. */
static uint32_t rank(pchlb_bucket bucket, union pchlb_lease lease)
{
	bool kept = bucket->table == PCHLB_ON_CHANGE_TABLE && pchlb_is_closed(lease);

	return lease.expires <= bucket->now && !kept ? 0 : lease.expires;
}

static int naive_claim(pchlb_bucket bucket, struct pchlb_flow *flows, struct pchlb_flow new)
{
	struct pchlb_flow *victim = NULL;

	for (uint32_t place = 0; place < PCHLB_BUCKET_FLOWS; place++) {
		struct pchlb_flow *entry = &flows[bucket->home ^ place];

		if (may_give_way(bucket, entry->lease) &&
		    (!victim || rank(bucket, entry->lease) < rank(bucket, victim->lease)))
			victim = entry;
	}
	if (!victim)
		return PCHLB_BUCKET_FULL;
	*victim = new;
	return (int)((victim - flows) ^ bucket->home);
}

/* A tag's low bits are its home line. Returns how many claims found no room. */
static uint32_t fill_a_bucket(enum pchlb_flow_table table, uint32_t claims)
{
	struct pchlb_flow flows[PCHLB_BUCKET_FLOWS] = {}, naive[PCHLB_BUCKET_FLOWS] = {};
	struct pchlb_bucket_view bucket = { flows, table, 0, 1, HZ, PCHLB_NEVER_EVICTED };
	uint32_t refused = 0, pace = 2 + random_below(100);

	while (claims--) {
		struct pchlb_flow new = { random_key() };
		int place;

		bucket.now += random_below(pace);
		bucket.home = new.tag % LINES *PCHLB_LINE_FLOWS;
		bucket.spares_routing = !random_below(8);
		new.lease =
			pchlb_make_lease(1, random_below(PCHLB_FLOW_HALF_OPEN),
					 bucket.now + pchlb_ticks_in(PCHLB_CLOSING_SECONDS, HZ));
		assert_false(is_found(&bucket, new.tag));
		place = pchlb_claim(&bucket, new.tag, new.lease);
		assert_int_equal(place, naive_claim(&bucket, naive, new));
		assert_memory_equal(flows, naive, sizeof(flows));
		refused += place < 0;
		for_each(entry, naive, PCHLB_BUCKET_FLOWS) {
			bucket.home = entry->tag % LINES * PCHLB_LINE_FLOWS;
			assert_true(!entry->tag || is_found(&bucket, entry->tag));
		}
	}
	return refused;
}

static void claims_and_searches_agree_with_a_naive_table(void **state)
{
	seed_random(1);
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++) {
		uint32_t refused = 0;

		for (int round = 0; round < 100; round++)
			refused += fill_a_bucket(table, 200);
		assert_in_range(refused, 100, 100 * 200 / 2);
	}
}

static void an_entry_that_was_taken_meanwhile_is_left_alone(void **state)
{
	struct pchlb_flow flows[PCHLB_BUCKET_FLOWS] = {};
	struct pchlb_bucket_view bucket = {
		flows, PCHLB_TRACK_TABLE, 0, 1, HZ, PCHLB_NEVER_EVICTED
	};
	union pchlb_lease winner = pchlb_make_lease(1, PCHLB_FLOW_ESTABLISHED, IDLE);
	int victim = pchlb_victim(&bucket);

	assert_int_equal(pchlb_claim(&bucket, 7, winner), victim);
	assert_false(pchlb_take_place(&bucket, victim, 2, winner.both + 1));
	assert_int_equal(flows[victim].lease.both, winner.both);
}

static void a_flow_that_has_lost_its_entry_neither_reads_nor_writes_it(void **state)
{
	struct pchlb_flow flows[PCHLB_BUCKET_FLOWS] = {};
	struct pchlb_bucket_view bucket = {
		flows, PCHLB_TRACK_TABLE, 0, 1, HZ, PCHLB_NEVER_EVICTED
	};
	union pchlb_lease first = pchlb_make_lease(1, PCHLB_FLOW_NEW, IDLE);
	union pchlb_lease other = pchlb_make_lease(2, PCHLB_FLOW_NEW, IDLE);
	struct pchlb_flow *entry = &flows[pchlb_claim(&bucket, 7, first)];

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
		cmocka_unit_test(claims_and_searches_agree_with_a_naive_table),
		cmocka_unit_test(an_entry_that_was_taken_meanwhile_is_left_alone),
		cmocka_unit_test(a_flow_that_has_lost_its_entry_neither_reads_nor_writes_it),
		cmocka_unit_test(a_closed_flow_routes_for_the_idle_time),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
