/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Taking an entry or a port from another translation, by the rules of abi/eviction.h. */
#ifndef PCHLB_BPF_LOOKUP_NAT_EVICT_H
#define PCHLB_BPF_LOOKUP_NAT_EVICT_H

#include "abi/eviction.h"
#include "nat.h"

struct nat_search {
	struct pchlb_eviction eviction;
	struct pchlb_sample sample;
	struct pchlb_census census[PCHLB_NAT_RESOURCES];
};

PER_CPU_VALUE(sizeof(struct nat_search)) pchlb_evictions SEC(".maps") __weak;

static __always_inline struct nat_search *own_search(void)
{
	return bpf_map_lookup_elem(&pchlb_evictions, &bounds.zero);
}

/* Considers translation @number as the victim of this CPU's search for a @resource. */
PCHLB_GLOBAL int consider(__u32 number, enum pchlb_nat_resource resource, bool is_random)
{
	struct nat_search *search = own_search();
	struct pchlb_nat *nat = nat_at(number);
	struct pchlb_census *census;

	if (!search || !nat)
		return 0;
	census = &search->census[below(resource, PCHLB_NAT_RESOURCES)];
	search->sample.number = number;
	pchlb_take_sample(&search->sample, nat, ticks(), state.hz);
	pchlb_assign_sample(&search->sample, backend_at(pchlb_backend_of(search->sample.lease)));
	if (is_random)
		pchlb_take_census(census, &search->sample);
	return pchlb_weigh(&search->eviction, census, &search->sample);
}

/* For "pchlb status" and "pchlb doctor". */
PCHLB_GLOBAL int note_shortage(enum pchlb_nat_resource resource, bool has_dropped)
{
	struct pchlb_shortage *shortage = &state.shortages[below(resource, PCHLB_NAT_RESOURCES)];
	__u32 *when = has_dropped ? &shortage->dropped : &shortage->evicted;

	if (*when != ticks())
		*when = ticks();
	return 0;
}

/* If the search has gone on long enough, gives its victim the lease @new and returns its number. */
PCHLB_GLOBAL int evict(__u32 attempt, enum pchlb_nat_resource resource, __u64 new)
{
	struct nat_search *search = own_search();
	const struct pchlb_sample *victim;
	struct pchlb_nat *nat;

	if (!search || attempt < search->eviction.patience)
		return -1;
	pchlb_forget_victim(&search->eviction);
	victim = &search->eviction.victim;
	nat = nat_at(victim->number);
	if (!nat || __sync_val_compare_and_swap(&nat->lease.both, victim->lease.both, new) !=
			    victim->lease.both)
		return -1;
	if (pchlb_is_needed(victim->worth)) {
		count(PCHLB_NAT_EVICTED);
		note_shortage(resource, false);
	}
	return (int)victim->number;
}

/* Comes before the searches for the entry and the port of a flow to the backend with @id. */
PCHLB_GLOBAL int begin_searches(__u32 id)
{
	const struct pchlb_backend *backend = backend_at(id);
	struct nat_search *search = own_search();

	if (search) {
		search->eviction.tenant = backend ? backend->tenant : 0;
		pchlb_forget_victim(&search->eviction);
	}
	return 0;
}

/* A service that has the table to itself may use all of it. */
PCHLB_GLOBAL bool is_barred(__u32 number, __u32 stride)
{
	const struct nat_search *search = own_search();

	return search && state.nat_services > 1 &&
	       pchlb_is_barred(search->eviction.tenant, number, stride);
}

#endif
