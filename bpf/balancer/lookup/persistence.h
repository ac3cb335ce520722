/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Persistence: all of a client's connections go to one backend, until the client has been silent
 * for a time. A client that is not known goes by the hash of its address alone, so all nodes agree
 * on it.
 */
#ifndef PCHLB_BPF_LOOKUP_PERSISTENCE_H
#define PCHLB_BPF_LOOKUP_PERSISTENCE_H

#include "flow_table.h"
#include "hash.h"
#include "lib/stats.h"
#include "tally.h"

/* The address that stands for all clients of its prefix. */
static __always_inline union pchlb_addr client_prefix(const struct pchlb_service *service,
						      __u64 src_0, __u64 src_1)
{
	const struct pchlb_service_affinity *affinity = affinity_of(service);

	if (affinity) {
		src_0 &= affinity->client_mask.halves[0];
		src_1 &= affinity->client_mask.halves[1];
	}
	return (union pchlb_addr){ .halves = { src_0, src_1 } };
}

/* The key that chooses the packet's backend. It is flow_key(), unless clients are grouped. */
PCHLB_GLOBAL __u64 client_key(const struct packet *pkt, const struct pchlb_service *service)
{
	union pchlb_addr client;

	if (!pkt || !service)
		return 0;
	client = client_prefix(service, pkt->src.halves[0], pkt->src.halves[1]);
	return pchlb_key(salt_for(pkt, service, service->salt, service->hash), service->hash,
			 &client, pkt->ports);
}

static __always_inline struct flow_id client_id(const struct pchlb_service *service,
						const struct pchlb_service_affinity *affinity,
						const union pchlb_addr *client)
{
	const union pchlb_line *line = line_at(service->line + affinity->shared_clients);
	struct pchlb_shared_clients name = { service->flow_salt, service->port_min,
					     service->port_max };

	if (unlikely(affinity->shared_clients) && line)
		name = line->shared_clients;
	return flow_id_from(pchlb_flow_tag(state.secret, name.flow_salt, client,
					   pchlb_range_ports(name.port_min, name.port_max)));
}

/*
 * A backup loses its clients when ordinary backends return, or they would never leave a sorry page.
 */
static __always_inline bool keeps_clients(__u32 flags)
{
	return flags && !(flags & PCHLB_MEMBER_STANDBY);
}

/* The backend @owner, which another address of the service may have named, if it keeps clients. */
PCHLB_GLOBAL __u32 shared_backend(const struct pchlb_service *service, __u32 owner)
{
	__u32 first = owner & PCHLB_BACKEND_MASK, id = first;

	if (!service || owner_of(first) != (owner & PCHLB_OWNER_MASK))
		return 0;
	for (int i = 0; i < PCHLB_MAX_ADDRESSES && id; i++) {
		if (keeps_clients(backend_flags(service, id)))
			return id;
		id = next_in_ring(id, first);
	}
	return 0;
}

/* Renews the client's entry and returns its backend, or returns 0. */
PCHLB_GLOBAL __u32 recall_client(const struct pchlb_service *service, __u64 src_0, __u64 src_1)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	union pchlb_lease old;
	struct pchlb_flow *entry;
	union pchlb_addr client;
	struct flow_id id;
	__u32 backend;

	if (!affinity)
		return 0;
	client = client_prefix(service, src_0, src_1);
	id = client_id(service, affinity, &client);
	entry = flow_at(find_in(PCHLB_CLIENT_TABLE, id, 0));
	if (!entry)
		return 0;
	old = pchlb_own_lease(entry, id.tag);
	if (unlikely(affinity->shared_clients))
		backend = shared_backend(service, old.owner);
	else
		backend =
			keeps_clients(member_flags(service, old.owner)) ? pchlb_backend_of(old) : 0;
	if (backend)
		prolong(entry, old,
			make_lease(old.owner, PCHLB_FLOW_ESTABLISHED, affinity->persistence));
	return backend;
}

static __always_inline __u32 backend_of_client(const struct packet *pkt,
					       const struct pchlb_service *service)
{
	return recall_client(service, pkt->src.halves[0], pkt->src.halves[1]);
}

/* For a client that recall_client() does not know. Until it sends again, another may evict it. */
PCHLB_GLOBAL int record_client(const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_service_affinity *affinity = service ? affinity_of(service) : NULL;
	union pchlb_addr client;
	struct flow_id id;
	int number;

	if (!pkt || !affinity || pkt->flags & PACKET_ICMP_ERROR ||
	    !keeps_clients(backend_flags(service, pkt->choice.backend)))
		return 0;
	client = client_prefix(service, pkt->src.halves[0], pkt->src.halves[1]);
	id = client_id(service, affinity, &client);
	number = find_in(PCHLB_CLIENT_TABLE, id, 0);
	number = put_entry(
		PCHLB_CLIENT_TABLE, id, number,
		make_lease(owner_of(pkt->choice.backend), PCHLB_FLOW_NEW, affinity->persistence));
	if (number < 0) {
		note_full(PCHLB_CLIENT_TABLE, ticks());
		return count(PCHLB_CLIENT_TABLE_FULL);
	}
	record_client_address(number, &client);
	return 0;
}

#endif
