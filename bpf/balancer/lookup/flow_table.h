/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding, renewing and inserting the entries of the flow tables, by the rules of abi/bucket.h. */
#ifndef PCHLB_BPF_LOOKUP_FLOW_TABLE_H
#define PCHLB_BPF_LOOKUP_FLOW_TABLE_H

#include "abi/bucket.h"
#include "members.h"

HOLDER(PCHLB_FLOW_TABLES,
       SHARED_ARRAY(struct pchlb_flow_line, PCHLB_FLOW_LINES(PCHLB_DEFAULT_FLOWS), 0))
pchlb_tracked SEC(".maps") __weak;
/* With this flag the map may have any size, and in return a lookup is a call. */
HOLDER(PCHLB_ADDRESSES_INDEX(PCHLB_FLOW_ENDS, 0),
       SHARED_ARRAY(union pchlb_addr, 1, BPF_F_INNER_MAP))
pchlb_flow_ends SEC(".maps") __weak;

/* An entry's number has its table above this bit. The number -1 names no table, and so no entry. */
#define TABLE_SHIFT 28
#define ENTRY_MASK ((1U << TABLE_SHIFT) - 1)

struct flow_id {
	__u64 tag;
	__u32 hash;
};

static __always_inline struct flow_id flow_id_from(__u64 tag)
{
	return (struct flow_id){ tag, pchlb_flow_hash(state.secret, tag) };
}

static __always_inline struct flow_id flow_id_of(const struct packet *pkt,
						 const struct pchlb_service *service)
{
	__u32 salt = service->flow_salt;

	if (unlikely(option_of(pkt, service, host_bits)))
		salt = pchlb_flow_salt_at(salt, &pkt->dst);
	return flow_id_from(pchlb_flow_tag(state.secret, salt, &pkt->src, pkt->ports));
}

static __always_inline pchlb_buckets buckets_of(__u32 hash, enum pchlb_flow_table table)
{
	return (__u64)table << (32 + TABLE_SHIFT) | hash;
}

static __always_inline __u32 number_at(pchlb_buckets buckets, __u32 place)
{
	return buckets >> 32 | pchlb_entry_number(buckets, place, state.limits.flows);
}

static __always_inline struct pchlb_flow_line *flow_line_at(__u32 number)
{
	return nested_array_at(&pchlb_tracked, number >> TABLE_SHIFT,
			       (number & ENTRY_MASK) / PCHLB_LINE_FLOWS);
}

static __always_inline struct pchlb_flow *flow_at(__u32 number)
{
	struct pchlb_flow_line *line = flow_line_at(number);

	if (!line)
		return NULL;
	keep_null_check(line);
	return &line->flows[below(number, PCHLB_LINE_FLOWS)];
}

PCHLB_INLINE struct pchlb_flow_line *pchlb_line_at(pchlb_buckets buckets, __u32 place)
{
	return flow_line_at(number_at(buckets, place));
}

PCHLB_INLINE struct pchlb_flow *pchlb_entry_at(pchlb_buckets buckets, __u32 place)
{
	return flow_at(number_at(buckets, place));
}

PCHLB_INLINE __u32 pchlb_cost_in(pchlb_buckets buckets, union pchlb_lease lease)
{
	return pchlb_eviction_cost(lease, ticks(), state.hz);
}

/*
 * The entry of @line that has @tag, if any has; or else any entry. Which one has it is a coin toss,
 * so it is found without branches.
 */
static __always_inline struct pchlb_flow *likely_entry(struct pchlb_flow_line *line, __u64 tag)
{
	__u64 index = 0;

	for (__u64 i = 1; i < PCHLB_LINE_FLOWS; i++)
		index |= i & mask_if_equal(line->flows[i].tag, tag);
	return element_at(line, below(index, PCHLB_LINE_FLOWS) * sizeof(struct pchlb_flow));
}

/* The entry with @tag if that is in a near line of @table, or else any entry there; or NULL. */
static __always_inline struct pchlb_flow *near_entry(void *table, __u64 tag, __u32 hash)
{
	__u32 home = pchlb_flow_home(hash, state.limits.flows) / PCHLB_LINE_FLOWS;
	struct pchlb_flow_line *line = array_at(table, home);
	struct pchlb_flow *entry;

	if (unlikely(!line))
		return NULL;
	entry = likely_entry(line, tag);
	if (likely(entry->tag == tag) || !line->flows[PCHLB_LINE_FLOWS - 1].tag)
		return entry;
	line = array_at(table, home ^ 1);
	return line ? likely_entry(line, tag) : NULL;
}

static __always_inline union pchlb_lease make_lease(__u32 owner, enum pchlb_flow_state phase,
						    __u32 life)
{
	return pchlb_make_lease(owner, phase, ticks() + life);
}

static __always_inline bool still_routes(union pchlb_lease lease, __u32 idle)
{
	return pchlb_backend_of(lease) && pchlb_still_routes(lease, idle, ticks(), state.hz);
}

/*
 * For a @new lease on the same backend. Nobody evicts an established flow, so a plain write is
 * enough to prolong one. A busy flow leaves its line clean, and shared between CPUs.
 */
static __always_inline void prolong(struct pchlb_flow *entry, union pchlb_lease old,
				    union pchlb_lease new)
{
	if (new.both == old.both)
		return;
	if (likely(new.owner == old.owner) &&
	    likely(pchlb_state_of(old.owner) == PCHLB_FLOW_ESTABLISHED))
		WRITE_ONCE(entry->lease.expires, new.expires);
	else
		pchlb_exchange_lease(entry, old, new);
}

/* The lease of a flow that is in @phase, unless its packet at tick @time has closed it. */
static __always_inline union pchlb_lease lease_for(__u8 tcp_flags, __u32 time, __u32 idle,
						   __u32 owner, enum pchlb_flow_state phase)
{
	if (tcp_flags & TCP_FIN || phase == PCHLB_FLOW_CLOSING)
		phase = PCHLB_FLOW_CLOSING;
	else if (tcp_flags & TCP_RST)
		phase = PCHLB_FLOW_RESET;
	else
		return pchlb_make_lease(owner, phase, time + idle);
	return pchlb_make_lease(owner, phase, time + seconds_to_ticks(PCHLB_CLOSING_SECONDS));
}

/*
 * A second packet shows that a new flow is real, or that a reset was refused. After a FIN come
 * ACKs, and perhaps lost data. But data after a silence shows that the FIN was not this
 * connection's.
 */
static __always_inline enum pchlb_flow_state next_phase(union pchlb_lease old, bool has_data,
							__u32 time)
{
	if (pchlb_state_of(old.owner) != PCHLB_FLOW_CLOSING ||
	    (has_data && pchlb_has_gone_quiet(old, time, state.hz)))
		return PCHLB_FLOW_ESTABLISHED;
	return PCHLB_FLOW_CLOSING;
}

/* 1 or 0, without a branch. */
static __always_inline __u32 carries_data(const struct packet *pkt)
{
	return (__u32)(pkt->l4_len - transport_room(pkt)) >> 31;
}

/* For a search that has got past the near lines, so that its waits for the others overlap. */
PCHLB_GLOBAL int send_for_far_lines(pchlb_buckets buckets)
{
	void *table = array_at(&pchlb_tracked, buckets >> (32 + TABLE_SHIFT));
	__u32 flows = state.limits.flows;

#pragma unroll
	for (__u32 first = PCHLB_NEAR_PLACES; table && first < PCHLB_PLACES;
	     first += PCHLB_LINE_FLOWS) {
		const void *line = array_at(table, pchlb_entry_number(buckets, first, flows) /
							   PCHLB_LINE_FLOWS);

		if (line)
			prefetch(line);
	}
	return 0;
}

/* The number of the entry with @tag that still routes, or -1. */
PCHLB_GLOBAL int find_entry(__u64 tag, pchlb_buckets buckets, __u32 idle)
{
	const struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, buckets) {
		if (first == PCHLB_NEAR_PLACES)
			send_for_far_lines(buckets);
#pragma unroll
		for (__u32 i = 0; i < PCHLB_LINE_FLOWS; i++)
			if (unlikely(line->flows[i].tag == tag) &&
			    still_routes(pchlb_lease_of(&line->flows[i]), idle))
				return (int)(number_at(buckets, first) + i);
	}
	return -1;
}

static __always_inline int find_in(enum pchlb_flow_table table, struct flow_id flow, __u32 idle)
{
	return find_entry(flow.tag, buckets_of(flow.hash, table), idle);
}

/* For a @tag that has no entry. Returns the number of its new one, or -1. */
static __always_inline int claim_entry(__u64 tag, pchlb_buckets buckets, union pchlb_lease lease,
				       __u32 share)
{
	int place = pchlb_claim(buckets, tag, lease, share);

	return place < 0 ? -1 : (int)number_at(buckets, place);
}

/* For "pchlb doctor". Only one packet in each tick has anything to write. */
static __always_inline void note_full(enum pchlb_flow_table table, __u32 now)
{
	if (state.full_at[table] != now)
		state.full_at[table] = now;
}

/* Returns false unless entry @number is that of @tag, and now has the @lease. */
PCHLB_GLOBAL bool replace_lease(__u32 number, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(number);

	return entry && pchlb_replace_lease(entry, tag, pchlb_own_lease(entry, tag),
					    (union pchlb_lease){ .both = lease });
}

/* Gives the @lease to entry @number, which may be -1, or else claims one. Returns that, or -1. */
static __always_inline int put_entry(enum pchlb_flow_table table, struct flow_id flow, int number,
				     union pchlb_lease lease)
{
	if (number >= 0 && replace_lease(number, flow.tag, lease.both))
		return number;
	return claim_entry(flow.tag, buckets_of(flow.hash, table), lease, 0);
}

/* The backend of entry @number, if that is alive and the entry is still that of @tag; or else 0. */
PCHLB_GLOBAL __u32 backend_of_entry(const struct pchlb_service *service, __u32 number, __u64 tag)
{
	const struct pchlb_flow *entry = flow_at(number);
	__u32 owner = entry ? pchlb_own_lease(entry, tag).owner : 0;

	return owner_flags(service, owner) ? owner & PCHLB_BACKEND_MASK : 0;
}

/* Notes an address beside the entry. */
PCHLB_GLOBAL int record_address(__u32 number, enum pchlb_flow_end end, __u64 half_0, __u64 half_1)
{
	union pchlb_addr *address =
		nested_array_at(&pchlb_flow_ends, PCHLB_ADDRESSES_INDEX(end, number >> TABLE_SHIFT),
				number & ENTRY_MASK);

	if (address)
		*address = (union pchlb_addr){ .halves = { half_0, half_1 } };
	return 0;
}

static __always_inline void record_client_address(__u32 number, const union pchlb_addr *client)
{
	if (!pchlb_addr_is_v4(client))
		record_address(number, PCHLB_CLIENT_END, client->halves[0], client->halves[1]);
}

/* Notes those addresses of the packet's flow that its tag does not tell. */
static __always_inline void record_ends(__u32 number, const struct packet *pkt,
					const struct pchlb_service *service)
{
	record_client_address(number, &pkt->src);
	if (service->host_bits)
		record_address(number, PCHLB_VIP_END, pkt->dst.halves[0], pkt->dst.halves[1]);
}

#endif
