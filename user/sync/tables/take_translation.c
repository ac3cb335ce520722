// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* bpf/balancer/lookup/nat.h explains the array of translations and its index. */
#include <bpf/bpf.h>

#include "lease.h"
#include "take.h"

static struct pchlb_nat translation_of(const struct local_node *node, const struct service *service,
				       const struct translation_record *record)
{
	const struct service_key *key = &service->key;
	const union pchlb_addr *backend = &record->lease.backend.addr;
	struct pchlb_nat nat;

	/* As in nat_create(). */
	if (pchlb_addr_is_loopback(backend))
		backend = &record->lease.vip;
	memset(&nat, 0, sizeof(nat));
	nat.tuples[PCHLB_FROM_CLIENT] =
		(struct pchlb_tuple){ record->client, record->lease.vip,
				      record->ports[PCHLB_FROM_CLIENT], key->proto };
	nat.tuples[PCHLB_FROM_BACKEND] =
		(struct pchlb_tuple){ *backend, record->source, record->ports[PCHLB_FROM_BACKEND],
				      key->proto };
	nat.idle = ms_to_ticks(node->tables.clock.hz, service_idle(service)) + 1;
	nat.client = record->client;
	for (int i = 0; i < PCHLB_DIRECTIONS; i++) {
		nat.seen[i] = record->seen[i];
		nat.next_seq[i] = record->next_seq[i];
		/* A side that is still sending will be further on. Its next packet tells where. */
		if (record->lease.state != PCHLB_FLOW_NEW && !(nat.seen[i] & PCHLB_SEEN_FIN))
			nat.seen[i] &= ~PCHLB_SEEN_SEQ;
	}
	return nat;
}

/*
 * The number of the translation that has @tuple, or -1. One that was closed here also tells, after
 * it has expired, that its flow has ended.
 */
static int holder_of(const struct local_node *node, const struct pchlb_tuple *tuple)
{
	const struct pchlb_nat *nat;
	uint32_t link;

	if (bpf_map_lookup_elem(node->nat_index, tuple, &link) ||
	    link >> 1 >= node->tables.nat_count)
		return -1;
	nat = tables_nat(&node->tables, link >> 1);
	if (memcmp(&nat->tuples[link & 1], tuple, sizeof(*tuple)) != 0)
		return -1;
	return nat->lease.expires > node->tables.clock.ticks || has_ended_here(nat) ?
		       (int)(link >> 1) :
		       -1;
}

static struct grant grant_of(const struct local_node *node, const struct service *service,
			     const struct pchlb_nat *nat)
{
	union pchlb_lease lease = { .both = READ_ONCE(nat->lease.both) };

	return (struct grant){ lease, lease_life(node, service, NAT_TABLE,
						 pchlb_state_of(lease.owner), nat->seen) };
}

static bool is_same(const struct pchlb_nat *a, const struct pchlb_nat *b)
{
	return !memcmp(a->tuples, b->tuples, sizeof(a->tuples));
}

/* Whether translation @number, which may be -1, gives way to @theirs. */
static bool gives_way(const struct local_node *node, int number, const struct shared_lease *shared,
		      uint32_t delay, struct grant theirs)
{
	const struct pchlb_nat *old = number < 0 ? NULL : tables_nat(&node->tables, number);
	const struct node_owner *owner = old ? node_owner(node, old->lease) : NULL;

	if (!owner)
		return !old || old->client_kind != PCHLB_CLIENT_DIRECT || has_ended_here(old);
	return lease_outranks(shared, delay, theirs, grant_of(node, owner->of->service, old));
}

static void end(const struct local_node *node, int number)
{
	if (number >= 0)
		WRITE_ONCE(tables_nat(&node->tables, number)->lease.expires, 0);
}

static void unlink_tuples(const struct local_node *node, uint32_t number)
{
	for (uint32_t reply = 0; reply < PCHLB_DIRECTIONS; reply++) {
		const struct pchlb_tuple *tuple = &tables_nat(&node->tables, number)->tuples[reply];
		uint32_t link;

		if (tuple->proto && !bpf_map_lookup_elem(node->nat_index, tuple, &link) &&
		    link == (number << 1 | reply))
			bpf_map_delete_elem(node->nat_index, tuple);
	}
}

/* As in the datapath, but a copy evicts nothing that this node's own clients need. */
static void consider(struct local_node *node, struct pchlb_eviction *eviction, bool is_random)
{
	uint32_t number =
		(is_random ? pch_mix(node->draws++) : node->next_nat++) % node->tables.nat_count;
	struct pchlb_sample sample;

	if (node->balancer.state->nat_services > 1 &&
	    pchlb_is_barred(eviction->tenant, number, PCHLB_BARRED_ENTRIES))
		return;
	sample = tables_sample(&node->tables, number);
	if (is_random)
		pchlb_take_census(&node->census, &sample);
	if (sample.lease.owner & PCHLB_COPY || !pchlb_is_needed(sample.worth))
		pchlb_weigh(eviction, &node->census, &sample);
}

/* Returns the number of an entry, or -1. */
static int claim(struct local_node *node, uint32_t tenant)
{
	union pchlb_lease held = pchlb_nat_claim(node->tables.clock.ticks, node->tables.clock.hz);
	struct pchlb_eviction eviction = { tenant, PCHLB_NAT_TRIES };
	const struct pchlb_sample *victim = &eviction.victim;

	for (uint32_t attempt = 0; attempt < PCHLB_NAT_TRIES; attempt++) {
		consider(node, &eviction, attempt % 2);
		if (attempt < eviction.patience)
			continue;
		pchlb_forget_victim(&eviction);
		if (__sync_bool_compare_and_swap(
			    &tables_nat(&node->tables, victim->number)->lease.both,
			    victim->lease.both, held.both)) {
			unlink_tuples(node, victim->number);
			return (int)victim->number;
		}
	}
	return -1;
}

/* The same. */
static int insert(struct local_node *node, const struct pchlb_nat *new)
{
	int number = claim(node, node->balancer.backends[pchlb_backend_of(new->lease)].tenant);
	struct pchlb_nat *nat, filled = *new;

	if (number < 0)
		return -1;
	nat = tables_nat(&node->tables, number);
	filled.lease = nat->lease;
	*nat = filled;
	__atomic_store_n(&nat->lease.both, new->lease.both, __ATOMIC_RELEASE);
	/* Replies must find it before the client's packets do. */
	for (int reply = true; reply >= false; reply--) {
		uint32_t link = number << 1 | reply;

		if (bpf_map_update_elem(node->nat_index, &new->tuples[reply], &link, BPF_ANY)) {
			end(node, number);
			return -1;
		}
	}
	return number;
}

/* False if the datapath has given the entry to another flow meanwhile. */
static bool renew(struct pchlb_nat *nat, const struct pchlb_nat *new)
{
	uint64_t old = __atomic_load_n(&nat->lease.both, __ATOMIC_ACQUIRE);

	if (!is_same(nat, new) ||
	    !__sync_bool_compare_and_swap(&nat->lease.both, old, new->lease.both))
		return false;
	memcpy(nat->next_seq, new->next_seq, sizeof(nat->next_seq));
	memcpy(nat->seen, new->seen, sizeof(nat->seen));
	return true;
}

enum fate take_translation(struct local_node *node, const struct translation_record *record,
			   struct taking *taking)
{
	const struct shared_lease *shared = &record->lease;
	const struct node_service *of = node_find(node, &shared->service);
	const struct backend *backend = of ? service_backend(of->service, &shared->backend) : NULL;
	struct pchlb_nat new;
	struct grant theirs;
	int old, rival;

	if (!backend || !node->tables.nat_count || !pchlb_mode_is_nat(of->service->options.mode))
		return shared->left > 0 ? NOT_CONFIGURED : TAKEN;
	new = translation_of(node, of->service, record);
	theirs.life = lease_life(node, of->service, NAT_TABLE, shared->state, record->seen);
	theirs.lease = new.lease = lease_import(node, shared, backend, theirs.life);
	old = holder_of(node, &new.tuples[PCHLB_FROM_CLIENT]);
	taking->is_found = old >= 0 && is_same(tables_nat(&node->tables, old), &new);
	taking->place = (struct entry_place){ NAT_TABLE, old };
	if (!taking->is_found && shared->left > 0 && !is_wanted(node, taking, shared, backend))
		return TAKEN;
	rival = taking->is_found || shared->left <= 0 ?
			-1 :
			holder_of(node, &new.tuples[PCHLB_FROM_BACKEND]);
	if (!gives_way(node, old, shared, taking->delay, theirs) ||
	    !gives_way(node, rival, shared, taking->delay, theirs))
		return TAKEN;
	if (!taking->is_found || !renew(tables_nat(&node->tables, old), &new)) {
		end(node, old);
		end(node, rival);
		taking->is_found = false;
		if (shared->left <= 0)
			return TAKEN;
		old = insert(node, &new);
	}
	taking->place.number = old;
	taking->is_found = taking->is_written = old >= 0;
	return old >= 0 ? TAKEN : NO_ROOM;
}
