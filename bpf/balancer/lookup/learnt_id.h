/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Learning the connection ids of QUIC servers that have no quic-id.
 *
 * A client's long headers tell the id that its server has chosen, and the id's length. When a short
 * header then comes from an address that has no flow, its id gives the new flow the same backend.
 *
 * Anyone can send any id. So an id decides only for a flow that is not tracked, and stays with the
 * first backend that it was seen for. The ids have a table of their own, where a flood evicts no
 * flow.
 */
#ifndef PCHLB_BPF_LOOKUP_LEARNT_ID_H
#define PCHLB_BPF_LOOKUP_LEARNT_ID_H

#include "lib/parse_quic.h"
#include "flow_table.h"
#include "watch.h"

/*
 * A connection id, and the name under which it was last looked up. It means the same on each node.
 */
struct learnt_id {
	struct connection_id id;
	union pchlb_addr name;
	union pchlb_ports ports;
};

/* Word @index of an id that is taken to have @len bytes. */
static __always_inline __u64 id_word(const struct connection_id *id, __u32 index, __u32 len)
{
	__u64 word = __le64_to_cpu(id->words[index]);

	if (len <= index * 8)
		return 0;
	return len - index * 8 < 8 ? word & ~(~0ULL << len % 8 * 8) : word;
}

PCHLB_GLOBAL int name_id(struct learnt_id *learnt, const struct pchlb_service *service, __u32 len)
{
	__u64 first, second;

	if (!learnt || !service)
		return 0;
	/* Services on one VIP have the same salt, so their ports must keep their ids apart. */
	first = id_word(&learnt->id, 2, len) << 32 | (__u32)service->port_min << 16 |
		service->port_max;
	second = id_word(&learnt->id, 1, len);
	first = pch_mix(pch_mix(first) ^ id_word(&learnt->id, 0, len));
	/* The bit that is set keeps the name from looking like an IPv4 address. */
	learnt->name.halves[0] = __cpu_to_le64(first | 1);
	learnt->name.halves[1] = __cpu_to_le64(second);
	learnt->ports.both =
		__cpu_to_le32(((__u32)pch_mix(first ^ second) & ~PCHLB_ID_LENGTH_MASK) | len);
	return 0;
}

static __always_inline struct flow_id learnt_flow(const struct learnt_id *learnt,
						  const struct pchlb_service *service)
{
	return flow_id_from(
		pchlb_flow_tag(state.secret, service->flow_salt, &learnt->name, learnt->ports));
}

static __always_inline __u32 *length_watch(__u32 len)
{
	struct pchlb_watches *watches = all_watches();

	return watches ? element_at(watches->id_lengths,
				    below(len, ARRAY_SIZE(watches->id_lengths)) * sizeof(__u32)) :
			 NULL;
}

/* The number of the entry for the first @len bytes of the id, or -1. */
PCHLB_GLOBAL int find_id_of_length(struct learnt_id *learnt, const struct pchlb_service *service,
				   __u32 len)
{
	const __u32 *until = length_watch(len);

	if (!learnt || !service || !until || len > learnt->id.len || *until <= ticks())
		return -1;
	name_id(learnt, service, len);
	return find_in(PCHLB_QUIC_TABLE, learnt_flow(learnt, service), 0);
}

/*
 * The longest is tried first, so that nobody can take a connection by sending the start of its id.
 */
PCHLB_GLOBAL int find_learnt_id(struct learnt_id *learnt, const struct pchlb_service *service)
{
	int number = -1;

	if (learnt && learnt->id.form != QUIC_SHORT)
		return find_id_of_length(learnt, service, learnt->id.len);
	for (__u32 len = PCHLB_QUIC_MAX_ID; number < 0 && len >= PCHLB_MIN_LEARNT_ID; len--)
		number = find_id_of_length(learnt, service, len);
	return number;
}

/*
 * Gives the id that was named last to @backend, in entry @number or else in a new one. Until it is
 * @confirmed, by a packet of a flow that was tracked already, another id may evict it.
 */
PCHLB_GLOBAL enum pchlb_reason learn_id(const struct learnt_id *learnt,
					const struct pchlb_service *service, int number,
					__u32 backend, bool confirmed)
{
	struct pchlb_flow *entry = flow_at(number);
	union pchlb_lease lease;
	struct flow_id flow;
	__u32 *until;

	if (!learnt || !service)
		return PCHLB_OK;
	lease = make_lease(owner_of(backend), confirmed ? PCHLB_FLOW_ESTABLISHED : PCHLB_FLOW_NEW,
			   pchlb_learnt_id_life(service->idle));
	until = length_watch(pchlb_learnt_id_length(learnt->ports));
	if (until && *until < lease.expires)
		*until = lease.expires;
	/* An id that is confirmed stays so. */
	if (entry && (entry->lease.owner & PCHLB_OWNER_MASK) == lease.owner)
		lease.owner |= entry->lease.owner & ~PCHLB_OWNER_MASK;
	flow = learnt_flow(learnt, service);
	if (replace_lease(number, flow.tag, lease.both))
		return PCHLB_OK;
	number = claim_entry(flow.tag, buckets_of(flow.hash, PCHLB_QUIC_TABLE), lease, 0);
	record_address(number, PCHLB_CLIENT_END, learnt->name.halves[0], learnt->name.halves[1]);
	if (number >= 0)
		return PCHLB_OK;
	note_full(PCHLB_QUIC_TABLE, ticks());
	return PCHLB_QUIC_TABLE_FULL;
}

/*
 * Whether a short header of the flow with @lease should renew its id. Flows take turns, by their
 * hash.
 */
static __always_inline bool id_is_due(union pchlb_lease lease, const struct flow_id *flow,
				      __u32 idle)
{
	__u32 period = pchlb_id_renewal_period(idle), turn = (__u16)flow->hash;

	return pchlb_state_of(lease.owner) != PCHLB_FLOW_ESTABLISHED ||
	       (lease.expires + turn) / period != (ticks() + idle + turn) / period;
}

#define ID_IS_DUE (1U << 31)

/* The backend of the packet's flow if that is tracked, perhaps with ID_IS_DUE; or else 0. */
PCHLB_GLOBAL __u32 peek_at_flow(const struct packet *pkt, const struct pchlb_service *service)
{
	const struct pchlb_flow *entry;
	union pchlb_lease lease;
	struct flow_id flow;

	if (!pkt || !service)
		return 0;
	flow = flow_id_of(pkt, service);
	entry = flow_at(find_in(PCHLB_FLOW_TABLE, flow, service->idle));
	if (!entry)
		return 0;
	lease = pchlb_own_lease(entry, flow.tag);
	if (!owner_flags(service, lease.owner))
		return 0;
	return pchlb_backend_of(lease) | (id_is_due(lease, &flow, service->idle) ? ID_IS_DUE : 0);
}

/*
 * Whether the id is that of another backend's connection with a few bytes more. A forger could send
 * every such ending, and one of them would match each of that connection's short headers. A longer
 * ending cannot be guessed, and it would be wrong to refuse it: all ids of a server may start
 * alike.
 */
PCHLB_GLOBAL bool extends_other_id(struct learnt_id *learnt, const struct pchlb_service *service,
				   __u32 backend)
{
	for (__u32 added = 1; learnt && service && added < PCHLB_QUIC_MIN_NONCE; added++) {
		int number = find_id_of_length(learnt, service, learnt->id.len - added);
		__u32 other = backend_of_entry(service, number, learnt_flow(learnt, service).tag);

		if (other && other != backend)
			return true;
	}
	return false;
}

/*
 * Between the hash and the flow table. For a flow that is not tracked, it may replace pkt->choice.
 */
static __always_inline void
follow_learnt_id(struct packet *pkt, const struct pchlb_service *service, struct learnt_id *learnt)
{
	bool tells_length = learnt->id.form != QUIC_SHORT;
	__u32 tracked, known, backend;
	int number;

	if (learnt->id.form == QUIC_MALFORMED || learnt->id.len < PCHLB_MIN_LEARNT_ID)
		return;
	tracked = peek_at_flow(pkt, service);
	if (tracked && !(tracked & ID_IS_DUE) && !tells_length)
		return;
	number = find_learnt_id(learnt, service);
	known = backend_of_entry(service, number, learnt_flow(learnt, service).tag);
	if (known && !tracked) {
		pkt->choice =
			(struct pchlb_choice){ .backend = known, .slot = PCHLB_KEPT_BY_LEARNT_ID };
		/* A first packet that XDP has punted finds the id that it has just taught. */
		if (learnt->id.form != QUIC_OPENING)
			learnt->id.event = PCHLB_QUIC_REBOUND;
	}
	backend = tracked ? tracked & PCHLB_BACKEND_MASK : pkt->choice.backend;
	if (!known) {
		if (!backend || !tells_length || extends_other_id(learnt, service, backend))
			return;
		name_id(learnt, service, learnt->id.len);
	} else if (known != backend) {
		return;
	}
	if (learn_id(learnt, service, number, backend, tracked))
		learnt->id.event = PCHLB_QUIC_TABLE_FULL;
}

#endif
