/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Choosing a new flow's backend by the counts of connections: the one with the fewest for its
 * weight, or with a limit alone the first that has room. The hash's own choice wins a tie.
 */
#ifndef PCHLB_BPF_LOOKUP_BY_LOAD_H
#define PCHLB_BPF_LOOKUP_BY_LOAD_H

#include "learnt_id.h"
#include "moved.h"
#include "nat_state.h"
#include "persistence.h"
#include "tally.h"

/* A pool with more members is sampled by the hash's probes. */
#define SMALL_POOL 32
#define SAMPLES 16
/* So many are searched for room at most, since any SYN may cause that. */
#define MAX_SEARCHED 4096

/* What a search asks for, beside an enum pchlb_rank in the low bits. */
#define RANK_MASK 3
#define ANY_RANK 4
#define NO_REFUSER 8
#define FEWEST 16
#define OPEN_ONLY 32 /* handshakes do not count */

/* A bid is a backend's id under its score. The lowest score wins. */
#define NO_BID (~0ULL)
#define SCORE_SHIFT 18

static __always_inline bool refuses(__u32 id)
{
	const struct pchlb_backend *backend = backend_at(id);

	return backend && backend->answers & PCHLB_HAS_REFUSED;
}

PCHLB_GLOBAL bool may_bid(__u32 id, __u32 wanted)
{
	const struct pchlb_tally *tally = id ? tally_at(id) : NULL;

	return tally && (wanted & ANY_RANK || tally->rank == (wanted & RANK_MASK)) &&
	       !(wanted & NO_REFUSER && refuses(id));
}

PCHLB_GLOBAL __u64 bid_with(__u64 load_bits, __u32 id, __u32 wanted)
{
	const struct pchlb_tally *tally = tally_at(id);
	union load load = { .both = load_bits };
	__u64 score = load.open + (wanted & OPEN_ONLY ? 0 : load.opening);

	if (!tally || (tally->limit && score >= tally->limit))
		return NO_BID;
	score = wanted & FEWEST ? (score << SCORE_SHIFT) / tally->weight : 0;
	return score << PCHLB_ID_BITS | id;
}

/* Returns the bid of backend @id if that has room and beats @best, and else @best. */
PCHLB_GLOBAL __u64 better_bid(__u64 best, __u32 id, __u32 wanted)
{
	__u64 bid = may_bid(id, wanted) ? bid_with(load_of(id), id, wanted) : NO_BID;

	return bid >> PCHLB_ID_BITS < best >> PCHLB_ID_BITS ? bid : best;
}

/* The member at @position, counted round and round; or 0 if that is down. */
PCHLB_GLOBAL __u32 member_at(const struct pchlb_service *service, __u32 position)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;

	if (!extra)
		return 0;
	return pchlb_word(service->line + extra->members, position % extra->member_count) &
	       PCHLB_ID_MASK;
}

PCHLB_GLOBAL __u64 best_of_members(__u64 best, const struct pchlb_service *service, __u32 first,
				   __u32 count, __u32 wanted)
{
	for (__u32 i = 0; i < SMALL_POOL && i < count; i++)
		best = better_bid(best, member_at(service, first + i), wanted);
	return best;
}

PCHLB_GLOBAL __u64 best_of_probes(__u64 best, const struct pchlb_service *service, __u64 key,
				  __u32 wanted)
{
	/* A backend's weight allows for what it sheds. */
	__u32 percentile = wanted & FEWEST ? 0 : pchlb_percentile(key);

	for (__u32 probe = 1; service && probe < SAMPLES; probe++) {
		if (best >> PCHLB_ID_BITS == 0)
			break;
		best = better_bid(best,
				  other_backend(service, pchlb_probe(key, probe, service->slots),
						percentile, 0),
				  wanted);
	}
	return best;
}

/* Goes through the members in parts, and stops after the first part that leaves it with a bid. */
PCHLB_GLOBAL __u64 search_members(__u64 best, const struct pchlb_service *service, __u64 key,
				  __u32 wanted)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;

	for (__u32 done = 0; extra && done < MAX_SEARCHED && done < extra->member_count;
	     done += SMALL_POOL) {
		best = best_of_members(best, service, (key >> 33) + done,
				       extra->member_count - done, wanted);
		if (best != NO_BID)
			break;
	}
	return best;
}

/* Returns 0 if no backend has room. @first is the one to prefer, or 0. */
PCHLB_GLOBAL __u32 choose_by_load(const struct pchlb_service *service, __u64 key, __u32 first,
				  __u32 wanted)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;
	bool compares_all = wanted & FEWEST && extra && extra->member_count <= SMALL_POOL;
	__u64 best = better_bid(NO_BID, first, wanted | ANY_RANK);

	if (!compares_all)
		best = best_of_probes(best, service, key, wanted | PCHLB_TAKES_FIRST);
	if (compares_all || best == NO_BID)
		best = search_members(best, service, key, wanted | PCHLB_TAKES_FIRST);
	/* A refusal brings in no backup. */
	if (best == NO_BID && !(wanted & NO_REFUSER))
		best = search_members(best, service, key, wanted | PCHLB_TAKES_OVERFLOW);
	/* Handshakes may be forged, so they never get a client refused. The first to complete wins.
	 */
	if (best == NO_BID)
		best = search_members(best, service, key, wanted | OPEN_ONLY | PCHLB_TAKES_FIRST);
	if (best == NO_BID && !(wanted & NO_REFUSER))
		best = search_members(best, service, key,
				      wanted | OPEN_ONLY | PCHLB_TAKES_OVERFLOW);
	return best == NO_BID ? 0 : best & PCHLB_ID_MASK;
}

/* A repeated SYN passes for a new flow here, but then its entry overrules the choice. */
PCHLB_GLOBAL bool is_new_flow(const struct packet *pkt, const struct pchlb_service *service)
{
	if (!pkt || !service || !pkt->choice.backend || only_follows(pkt))
		return false;
	if (pchlb_has_handshake(pkt->proto))
		return packet_opens(pkt);
	return service->translation || !peek_at_flow(pkt, service);
}

/* @chosen is what choose_by_load() has returned. Returns the backend that the packet had. */
PCHLB_GLOBAL __u32 take_choice(struct packet *pkt, const struct pchlb_service *service,
			       __u32 chosen)
{
	const struct pchlb_service_extra *extra = service ? extra_at(service->line) : NULL;
	__u32 first;

	if (!pkt || !extra)
		return 0;
	first = pkt->choice.backend;
	pkt->is_placed = true;
	if (!chosen && extra->when_empty == PCHLB_EMPTY_ANY)
		count(PCHLB_OVER_LIMIT);
	else
		keep_on(pkt, chosen, PCHLB_KEPT_BY_LOAD);
	return first;
}

/*
 * For a new flow, once the hash or persistence has given it a backend, which this returns. It
 * leaves the packet with no backend if all are full. A persistent client stays where it is, for as
 * long as there is room.
 */
static __always_inline __u32 place_by_load(struct packet *pkt, const struct pchlb_service *service)
{
	__u64 key = client_key(pkt, service);

	return take_choice(
		pkt, service,
		choose_by_load(service, key, pkt->choice.backend,
			       service->least_connections && pkt->choice.probes ? FEWEST : 0));
}

/* For a SYN that its first backend has refused, in place of the next one by the hash. */
static __always_inline void retry_by_load(struct packet *pkt, const struct pchlb_service *service)
{
	__u32 chosen;

	if (!service->by_load || pkt->retry.step != 1 || pkt->retry.has_moved)
		return;
	chosen = choose_by_load(service, client_key(pkt, service), 0,
				NO_REFUSER | (service->least_connections ? FEWEST : 0));
	if (chosen)
		pkt->choice.backend = chosen;
}

/* Whether a handshake that completes now would pass its backend's limit. */
PCHLB_GLOBAL bool is_one_too_many(enum pchlb_stub_table table, __u32 number, __u64 wanted_bits)
{
	const union pchlb_stub *old = stub_at(table, number), wanted = { .both = wanted_bits };
	const struct pchlb_tally *tally = tally_at(wanted.backend);

	if (!old || !tally || !tally->limit || !tally->is_strict ||
	    old->backend != wanted.backend || old->batch < PCHLB_OPEN_BATCHES ||
	    wanted.batch >= PCHLB_OPEN_BATCHES)
		return false;
	return (union load){ .both = load_of(wanted.backend) }.open >= tally->limit;
}

/*
 * Brings the count into line with the packet's translation, or with its flow's entry among
 * @entries. In a flood the handshakes do not count, so more may complete than there is room for.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(count_connection)(const struct packet *pkt, __u64 entries)
{
	union flow_entries found = { .both = entries };
	enum pchlb_stub_table table = PCHLB_STUBS_OF_FLOWS;
	union pchlb_lease *lease;
	__u32 number;
	__u64 wanted;

	if (!pkt)
		return PCHLB_OK;
	if (pkt->flags & PACKET_NAT) {
		struct pchlb_nat *nat = nat_at(pkt->nat);

		if (!nat)
			return PCHLB_OK;
		table = PCHLB_STUBS_OF_TRANSLATIONS;
		number = pkt->nat;
		lease = &nat->lease;
	} else {
		struct pchlb_flow *entry;

		number = found.handshake >= 0 ? found.handshake : found.flow;
		entry = flow_at(number);
		if (!entry)
			return PCHLB_OK;
		lease = &entry->lease;
	}
	wanted = stub_for(READ_ONCE(lease->both), table && pchlb_has_handshake(pkt->proto));
	if (pkt->flags & PACKET_REPLY || !pchlb_has_handshake(pkt->proto) ||
	    !is_one_too_many(table, number, wanted)) {
		restub(table, number, wanted);
		return PCHLB_OK;
	}
	if (!HOOK_IS_TC)
		return PCHLB_ASSISTED;
	WRITE_ONCE(lease->expires, 0);
	restub(table, number, 0);
	return PCHLB_FULL;
}

PCHLB_GLOBAL bool is_counted(__u32 id)
{
	const struct pchlb_tally *tally = tally_at(id);

	return tally && tally->width;
}

#endif
