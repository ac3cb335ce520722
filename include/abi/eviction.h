/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Which translation gives way to a new flow that finds no free entry, or no free port. The datapath
 * and sync follow the same rules.
 *
 * A search looks at one translation after another, and keeps the best victim. The more that one is
 * worth, the longer the search goes on before it takes it.
 *
 * A kind is the translations of one service that have one worth. A census of the latest random
 * samples tells which kinds crowd the table, and those give way first. So a flood evicts itself,
 * and nothing has to be counted as flows come and go.
 *
 * A tenant is a number that stands for a service. Tenant 0 has the flows that belong to none.
 */
#ifndef PCHLB_ABI_EVICTION_H
#define PCHLB_ABI_EVICTION_H

#include "nat.h"
#include "protocols.h"

#define PCHLB_NAT_TRIES 256

enum pchlb_worth {
	PCHLB_WORTH_NOTHING, /* expired */
	PCHLB_WORTH_ENDED, /* TCP that was closed by both sides, or reset */
	PCHLB_WORTH_ORPHANED, /* its backend is down or removed */
	PCHLB_WORTH_ANSWERED, /* UDP with one query, and its answer */
	PCHLB_WORTH_EXCHANGED, /* brief UDP with several queries, and their answers */
	PCHLB_WORTH_UNCONFIRMED, /* a handshake, or one datagram */
	PCHLB_WORTH_WAITING, /* brief UDP with several queries, and fewer answers */
	PCHLB_WORTH_HALF_CLOSED, /* and silent for a second */
	PCHLB_WORTH_LIVE, /* never gives way */
};

/* The ticks since a translation's last packet. Negative in a copy that sync has granted more. */
PCHLB_INLINE __s32 pchlb_nat_silence(const struct pchlb_nat *nat, union pchlb_lease lease,
				     __u32 now, __u32 hz)
{
	__u32 seconds = pchlb_nat_seconds(nat->seen[0], nat->seen[1], pchlb_state_of(lease.owner));
	bool is_timed = seconds && pchlb_has_handshake(nat->tuples[0].proto);

	return (__s32)(now + (is_timed ? pchlb_ticks_in(seconds, hz) : nat->idle) - lease.expires);
}

/* Of UDP that has been seen more than once. */
PCHLB_INLINE enum pchlb_worth pchlb_exchange_worth(const struct pchlb_nat *nat)
{
	if (!(nat->seen[PCHLB_FROM_CLIENT] & PCHLB_SEEN_BRIEF))
		return PCHLB_WORTH_LIVE;
	if (nat->datagrams[PCHLB_FROM_BACKEND] < nat->datagrams[PCHLB_FROM_CLIENT])
		return PCHLB_WORTH_WAITING;
	return nat->datagrams[PCHLB_FROM_CLIENT] > 1 ? PCHLB_WORTH_EXCHANGED : PCHLB_WORTH_ANSWERED;
}

/* Whether a translation is still being made. It takes note of its first packet only afterwards. */
PCHLB_INLINE bool pchlb_nat_is_unfinished(const struct pchlb_nat *nat, union pchlb_lease lease)
{
	return !pchlb_backend_of(lease) || !(nat->seen[PCHLB_FROM_CLIENT] & PCHLB_SEEN_PACKET);
}

/* Whether it is orphaned is left to pchlb_assign_sample(). */
PCHLB_INLINE enum pchlb_worth pchlb_nat_worth(const struct pchlb_nat *nat, union pchlb_lease lease,
					      __u32 now, __u32 hz)
{
	if (lease.expires <= now)
		return PCHLB_WORTH_NOTHING;
	if (pchlb_nat_is_unfinished(nat, lease))
		return PCHLB_WORTH_LIVE;
	if (pchlb_state_of(lease.owner) == PCHLB_FLOW_ESTABLISHED)
		return pchlb_exchange_worth(nat);
	if (pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW)
		return PCHLB_WORTH_UNCONFIRMED;
	if (pchlb_nat_has_ended(nat->seen[0], nat->seen[1]))
		return PCHLB_WORTH_ENDED;
	return pchlb_nat_silence(nat, lease, now, hz) > (__s32)pchlb_ticks_in(1, hz) ?
		       PCHLB_WORTH_HALF_CLOSED :
		       PCHLB_WORTH_LIVE;
}

/*
 * Whether a tenant must leave an entry or a port to its neighbours. It leaves one in each @stride,
 * so it cannot shut them out even with flows that never give way.
 */
PCHLB_INLINE bool pchlb_is_barred(__u32 tenant, __u32 number, __u32 stride)
{
	return !((number + (pch_mix((__u64)tenant << 32 | number / stride) >> 40)) % stride);
}

#define PCHLB_BARRED_ENTRIES 8
#define PCHLB_BARRED_PORTS 2 /* of the last resort; see bpf/balancer/lookup/nat_source.h */

struct pchlb_sample {
	union pchlb_lease lease;
	__u32 number, tenant;
	__u16 worth;
	__u16 is_recent; /* the last packets of a flow that is over may still be on their way */
};

PCHLB_GLOBAL int pchlb_take_sample(struct pchlb_sample *sample, const struct pchlb_nat *nat,
				   __u32 now, __u32 hz)
{
	if (!sample || !nat)
		return 0;
	sample->lease.both = READ_ONCE(nat->lease.both);
	sample->is_recent =
		pchlb_nat_silence(nat, sample->lease, now, hz) < (__s32)pchlb_moment(hz);
	sample->worth = pchlb_nat_worth(nat, sample->lease, now, hz);
	return 0;
}

/* @backend is the one that has the id in the sample's lease, or NULL. */
PCHLB_INLINE void pchlb_assign_sample(struct pchlb_sample *sample,
				      const struct pchlb_backend *backend)
{
	__u32 id = pchlb_backend_of(sample->lease);

	sample->tenant = 0;
	if (sample->worth <= PCHLB_WORTH_ENDED || !id || id == PCHLB_DIRECT_OWNER)
		return;
	if (backend && pchlb_owner(id, backend->member) == (sample->lease.owner & PCHLB_OWNER_MASK))
		sample->tenant = backend->tenant;
	if (!sample->tenant)
		sample->worth = PCHLB_WORTH_ORPHANED;
}

#define PCHLB_CENSUS_SAMPLES 1024
#define PCHLB_CENSUS_KINDS 4096

struct pchlb_census {
	__u16 kinds[PCHLB_CENSUS_SAMPLES]; /* a ring, with 0 for a sample that does not count */
	__u32 next, counted;
	__u32 leader, leader_tenant; /* the commonest kind */
	__u16 counts[PCHLB_CENSUS_KINDS];
};

struct pchlb_eviction {
	__u32 tenant; /* of the new flow */
	__u32 patience; /* the attempt from which the victim is taken */
	struct pchlb_sample victim;
};

PCHLB_INLINE void pchlb_forget_victim(struct pchlb_eviction *eviction)
{
	eviction->patience = PCHLB_NAT_TRIES;
}

PCHLB_INLINE __u32 pchlb_kind_of(const struct pchlb_sample *sample)
{
	if (sample->worth < PCHLB_WORTH_ANSWERED || sample->worth > PCHLB_WORTH_WAITING)
		return 0;
	return (sample->tenant + sample->worth) % PCHLB_CENSUS_KINDS ?: 1;
}

PCHLB_INLINE __u16 *pchlb_count_of(struct pchlb_census *census, __u32 kind)
{
	return &census->counts[below(kind, PCHLB_CENSUS_KINDS)];
}

/* Only for a sample that was drawn at random. */
PCHLB_GLOBAL int pchlb_take_census(struct pchlb_census *census, const struct pchlb_sample *sample)
{
	__u32 kind;
	__u16 *oldest;

	if (!census || !sample)
		return 0;
	kind = pchlb_kind_of(sample);
	oldest = &census->kinds[below(census->next++, PCHLB_CENSUS_SAMPLES)];
	if (*oldest) {
		--*pchlb_count_of(census, *oldest);
		census->counted--;
	}
	*oldest = kind;
	if (!kind)
		return 0;
	census->counted++;
	if (++*pchlb_count_of(census, kind) > *pchlb_count_of(census, census->leader)) {
		census->leader = kind;
		census->leader_tenant = sample->tenant;
	}
	return 0;
}

/* Whether the sample is of a kind that crowds the table, as the new flow's @tenant must see it. */
PCHLB_INLINE bool pchlb_crowds(struct pchlb_census *census, const struct pchlb_sample *sample,
			       __u32 tenant)
{
	/* Where nearly all flows are live, a few handshakes lead the census, and crowd nothing. */
	if (census->counted < PCHLB_CENSUS_SAMPLES / 16 ||
	    (census->leader_tenant == tenant && sample->tenant != tenant))
		return false;
	return 2 * *pchlb_count_of(census, pchlb_kind_of(sample)) >=
	       *pchlb_count_of(census, census->leader);
}

/* The attempt from which a search takes @sample. With PCHLB_NAT_TRIES, it never does. */
PCHLB_INLINE __u32 pchlb_patience(struct pchlb_census *census, const struct pchlb_sample *sample,
				  __u32 tenant)
{
	bool is_own = sample->tenant == tenant;

	if (sample->worth >= PCHLB_WORTH_LIVE)
		return PCHLB_NAT_TRIES;
	if (sample->worth == PCHLB_WORTH_NOTHING)
		return 0;
	if (sample->worth <= PCHLB_WORTH_ORPHANED)
		return sample->is_recent ? 15 : 3;
	if (sample->worth == PCHLB_WORTH_HALF_CLOSED)
		return is_own ? PCHLB_NAT_TRIES * 7 / 8 : PCHLB_NAT_TRIES;
	if (!pchlb_crowds(census, sample, tenant))
		return is_own ? PCHLB_NAT_TRIES * 3 / 4 : PCHLB_NAT_TRIES;
	if (sample->worth == PCHLB_WORTH_WAITING)
		return 31;
	return sample->worth == PCHLB_WORTH_UNCONFIRMED || sample->is_recent ? 15 : 7;
}

/* The victim with the lowest rank is the best. Of equals, that is the oldest. */
PCHLB_INLINE __u64 pchlb_rank(const struct pchlb_sample *sample, __u32 patience)
{
	return (__u64)patience << 48 | (__u64)sample->worth << 32 | sample->lease.expires;
}

/* Makes @sample the victim, if it is better than the last. */
PCHLB_GLOBAL int pchlb_weigh(struct pchlb_eviction *eviction, struct pchlb_census *census,
			     const struct pchlb_sample *sample)
{
	__u32 patience;

	if (!eviction || !census || !sample)
		return 0;
	patience = pchlb_patience(census, sample, eviction->tenant);
	if (pchlb_rank(sample, patience) < pchlb_rank(&eviction->victim, eviction->patience)) {
		eviction->victim = *sample;
		eviction->patience = patience;
	}
	return 0;
}

/* Whether a client may notice the eviction. */
PCHLB_INLINE bool pchlb_is_needed(enum pchlb_worth worth)
{
	return worth >= PCHLB_WORTH_UNCONFIRMED;
}

/* The lease of an entry that is claimed, and not filled in yet. */
PCHLB_INLINE union pchlb_lease pchlb_nat_claim(__u32 now, __u32 hz)
{
	return pchlb_make_lease(0, PCHLB_FLOW_ESTABLISHED,
				now + pchlb_ticks_in(PCHLB_RESET_SECONDS, hz));
}

#endif
