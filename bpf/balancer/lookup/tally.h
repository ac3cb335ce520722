/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Counting each backend's connections, and reading the counts. abi/tally.h has the rules. */
#ifndef PCHLB_BPF_LOOKUP_TALLY_H
#define PCHLB_BPF_LOOKUP_TALLY_H

#include "abi/tally.h"
#include "balancer/core/maps.h"

HOLDER(1, SHARED_ARRAY(struct pchlb_tally, 1, BPF_F_INNER_MAP)) pchlb_tallies SEC(".maps") __weak;
HOLDER(PCHLB_STUB_TABLES, SHARED_ARRAY(union pchlb_stub, 1, BPF_F_INNER_MAP))
pchlb_stubs SEC(".maps") __weak;

static __always_inline struct pchlb_tally *tally_at(__u32 id)
{
	return nested_array_at(&pchlb_tallies, 0, id);
}

/* The next backend in the ring that starts at @first, or 0 at its end. */
PCHLB_GLOBAL __u32 next_in_ring(__u32 id, __u32 first)
{
	const struct pchlb_tally *tally = tally_at(id);

	return tally && tally->next != first ? tally->next : 0;
}

/* All ones if @a is less than @b, and else 0. Branches would multiply the verifier's work. */
static __always_inline __u64 mask_if_less(__u64 a, __u64 b)
{
	__s64 difference = (__s64)(a - b);

	opaque(difference);
	return difference >> 63;
}

union load {
	struct {
		__u32 open, opening;
	};
	__u64 both;
};

/*
 * Real handshakes end within a moment. If more than a few are left over after a second, there is a
 * flood, and the recent ones say nothing either.
 */
#define STRAY_HANDSHAKES 2

PCHLB_GLOBAL __u64 own_load(__u32 id)
{
	const struct pchlb_tally *tally = tally_at(id);
	__u32 now = ticks(), width = pchlb_opening_width(state.hz), recent = 0, left_over = 0;
	union load load = {};

	if (!tally)
		return 0;
	/* Unrolled, these loops would keep all batches on the stack. */
#pragma nounroll
	for (int i = 0; i < PCHLB_OPEN_BATCHES; i++) {
		__u64 batch = READ_ONCE(tally->batches[i]);

		load.open += batch & mask_if_less(now, batch >> 32);
	}
#pragma nounroll
	for (int i = PCHLB_OPEN_BATCHES; i < PCHLB_BATCHES; i++) {
		__u64 batch = READ_ONCE(tally->batches[i]);

		recent += batch & mask_if_less(now, (batch >> 32) + width);
		left_over += batch & mask_if_less(now, (batch >> 32) + 3 * width);
	}
	load.opening = left_over - recent > STRAY_HANDSHAKES ? 0 : recent;
	return load.both;
}

/* Over all addresses of its service. */
static __always_inline __u64 load_of(__u32 first)
{
	__u64 load = 0;
	__u32 id = first;

	for (int i = 0; i < PCHLB_MAX_ADDRESSES && id; i++) {
		load += own_load(id);
		id = next_in_ring(id, first);
	}
	return load;
}

PCHLB_GLOBAL int change_batch(__u64 stub_bits, bool joins)
{
	union pchlb_stub stub = { .both = stub_bits };
	struct pchlb_tally *tally = stub.both ? tally_at(stub.backend) : NULL;
	__u64 index = stub.batch;

	opaque(index);
	if (!tally || index >= PCHLB_BATCHES)
		return 0;
	if (joins)
		pchlb_join_batch(&tally->batches[index], stub.until);
	else
		pchlb_leave_batch(&tally->batches[index], stub.until);
	return 0;
}

/* The stub that an entry with this lease should have. */
PCHLB_GLOBAL __u64 stub_for(__u64 lease_bits, bool is_nat_tcp)
{
	union pchlb_lease lease = { .both = lease_bits };
	const struct pchlb_tally *tally = tally_at(pchlb_backend_of(lease));
	enum pchlb_standing standing = pchlb_standing_of(lease, is_nat_tcp, ticks());

	if (!tally || !tally->width || standing == PCHLB_UNCOUNTED)
		return 0;
	if (standing == PCHLB_OPENING)
		return pchlb_opening_stub(pchlb_backend_of(lease), ticks(), state.hz).both;
	return pchlb_open_stub(lease, tally->width, ticks()).both;
}

static __always_inline union pchlb_stub *stub_at(enum pchlb_stub_table table, __u32 number)
{
	return nested_array_at(&pchlb_stubs, table, number);
}

PCHLB_GLOBAL int restub(enum pchlb_stub_table table, __u32 number, __u64 wanted)
{
	union pchlb_stub *stub = stub_at(table, number);

	if (!stub || READ_ONCE(stub->both) == wanted)
		return 0;
	change_batch(wanted, true);
	return change_batch(__sync_lock_test_and_set(&stub->both, wanted), false);
}

#endif
