// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* bpf/balancer/lookup/nat.h explains the array of translations and its index. */
#include <bpf/bpf.h>

#include "lease.h"
#include "take.h"

#define TRIES 256

static struct pchlb_nat translation_of(const struct local_node *node, const struct service *service,
				       const struct translation_record *record)
{
	const struct service_key *key = &service->key;
	struct pchlb_nat nat;

	memset(&nat, 0, sizeof(nat));
	nat.tuples[PCHLB_FROM_CLIENT] =
		(struct pchlb_tuple){ record->client, record->lease.vip,
				      record->ports[PCHLB_FROM_CLIENT], key->proto };
	nat.tuples[PCHLB_FROM_BACKEND] =
		(struct pchlb_tuple){ record->lease.backend.addr, record->source,
				      record->ports[PCHLB_FROM_BACKEND], key->proto };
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

/* The translation that has @tuple and has not expired, or NULL. */
static struct pchlb_nat *holder_of(const struct local_node *node, const struct pchlb_tuple *tuple)
{
	struct pchlb_nat *nat;
	uint32_t link;

	if (bpf_map_lookup_elem(node->nat_index, tuple, &link) ||
	    link >> 1 >= node->tables.nat_count)
		return NULL;
	nat = tables_nat(&node->tables, link >> 1);
	if (memcmp(&nat->tuples[link & 1], tuple, sizeof(*tuple)) != 0)
		return NULL;
	return nat->lease.expires > node->tables.clock.ticks ? nat : NULL;
}

static uint32_t life_of(const struct local_node *node, const struct service *service,
			const struct pchlb_nat *nat)
{
	return lease_life(node, service, NAT_TABLE, pchlb_state_of(nat->lease.owner), nat->seen);
}

static bool is_same(const struct pchlb_nat *a, const struct pchlb_nat *b)
{
	return !memcmp(a->tuples, b->tuples, sizeof(a->tuples));
}

/* For a translation from a snapshot. */
static bool gives_way(const struct local_node *node, const struct service *service,
		      const struct pchlb_nat *old, const struct pchlb_nat *new)
{
	const struct node_owner *owner = old ? node_owner(node, old->lease) : NULL;

	if (!owner)
		return true;
	if (is_same(old, new) && old->lease.owner == new->lease.owner &&
	    life_of(node, service, old) == life_of(node, service, new))
		return new->lease.expires > old->lease.expires;
	return lease_is_fresher(new->lease, life_of(node, service, new), old->lease,
				life_of(node, owner->of->service, old));
}

/* The longer the search, the more it is ready to take. An established flow never gives way. */
static bool may_take(const struct local_node *node, const struct pchlb_nat *nat,
		     union pchlb_lease lease, int attempt)
{
	if (lease.expires <= node->tables.clock.ticks)
		return true;
	if (pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW)
		return attempt >= TRIES / 4;
	return attempt >= TRIES / 32 && pchlb_state_of(lease.owner) == PCHLB_FLOW_CLOSING &&
	       pchlb_nat_has_ended(nat->seen[0], nat->seen[1]);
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

/* Until the entry is filled in, it has no backend and counts as live. */
static struct pchlb_nat *claim(struct local_node *node)
{
	const struct clock *clock = &node->tables.clock;
	union pchlb_lease held = pchlb_make_lease(
		0, PCHLB_FLOW_ESTABLISHED,
		clock->ticks + ms_to_ticks(clock->hz, PCHLB_RESET_SECONDS * SECOND));

	for (int attempt = 0; attempt < TRIES; attempt++) {
		/* In turn, but flows that opened together may be in the way together. */
		uint32_t number = (attempt % 2 ? pch_mix(node->next_nat) : node->next_nat++) %
				  node->tables.nat_count;
		struct pchlb_nat *nat = tables_nat(&node->tables, number);
		union pchlb_lease old = { .both = READ_ONCE(nat->lease.both) };

		if (may_take(node, nat, old, attempt) &&
		    __sync_bool_compare_and_swap(&nat->lease.both, old.both, held.both)) {
			unlink_tuples(node, number);
			return nat;
		}
	}
	return NULL;
}

static struct pchlb_nat *insert(struct local_node *node, const struct pchlb_nat *new)
{
	struct pchlb_nat *nat = claim(node), filled = *new;

	if (!nat)
		return NULL;
	filled.lease = nat->lease;
	*nat = filled;
	__atomic_store_n(&nat->lease.both, new->lease.both, __ATOMIC_RELEASE);
	/* Replies must find it before the client's packets do. */
	for (int reply = true; reply >= false; reply--) {
		uint32_t link = 0 << 1 | reply;

		if (bpf_map_update_elem(node->nat_index, &new->tuples[reply], &link, BPF_ANY)) {
			WRITE_ONCE(nat->lease.expires, 0);
			return NULL;
		}
	}
	return nat;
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
			   struct entry_place *place)
{
	const struct node_service *of = node_find(node, &record->lease.service);
	const struct backend *backend =
		of ? service_backend(of->service, &record->lease.backend) : NULL;
	struct pchlb_nat new, *nat, *rival;

	if (!backend || !node->tables.nat_count || !pchlb_mode_is_nat(of->service->options.mode))
		return NOT_CONFIGURED;
	new = translation_of(node, of->service, record);
	new.lease = lease_import(
		node, &record->lease, backend,
		lease_life(node, of->service, NAT_TABLE, record->lease.state, record->seen));
	nat = holder_of(node, &new.tuples[PCHLB_FROM_CLIENT]);
	rival = nat && is_same(nat, &new) ? NULL : holder_of(node, &new.tuples[PCHLB_FROM_BACKEND]);
	if (!record->lease.is_news &&
	    !(gives_way(node, of->service, nat, &new) && gives_way(node, of->service, rival, &new)))
		return TAKEN;
	if (!nat || !renew(nat, &new)) {
		if (nat)
			WRITE_ONCE(nat->lease.expires, 0);
		if (rival)
			WRITE_ONCE(rival->lease.expires, 0);
		nat = insert(node, &new);
	}
	if (!nat)
		return NO_ROOM;
	*place = (struct entry_place){ NAT_TABLE, 0 };
	return TAKEN;
}
