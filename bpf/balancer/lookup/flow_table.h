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
	__u64 hash;
	struct pchlb_flow_line *home; /* once begin_lookup() has sent for it */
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

static __always_inline __u32 flow_home(const struct flow_id *flow, enum pchlb_flow_table table)
{
	return table << TABLE_SHIFT | pchlb_flow_home(flow->hash, state.limits.flows);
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

PCHLB_INLINE struct pchlb_flow_line *pchlb_bucket_line(pchlb_bucket bucket, __u32 place)
{
	return flow_line_at(bucket ^ place);
}

PCHLB_INLINE struct pchlb_flow *pchlb_bucket_entry(pchlb_bucket bucket, __u32 place)
{
	return flow_at(bucket ^ place);
}

PCHLB_INLINE __u32 pchlb_bucket_cost(pchlb_bucket bucket, union pchlb_lease lease)
{
	return pchlb_eviction_cost(lease, bucket >> TABLE_SHIFT, ticks(), state.hz);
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

/* The lease of a flow that is in @phase, unless this packet closes it. */
static __always_inline union pchlb_lease lease_for(const struct packet *pkt,
						   const struct pchlb_service *service, __u32 owner,
						   enum pchlb_flow_state phase)
{
	if (pkt->tcp_flags & TCP_FIN || phase == PCHLB_FLOW_CLOSING)
		phase = PCHLB_FLOW_CLOSING;
	else if (pkt->tcp_flags & TCP_RST)
		phase = PCHLB_FLOW_RESET;
	else
		return make_lease(owner, phase, service->idle);
	return make_lease(owner, phase, seconds_to_ticks(PCHLB_CLOSING_SECONDS));
}

/*
 * A second packet shows that a new flow is real, or that a reset was refused. After a FIN come
 * ACKs, and perhaps lost data. But data after a silence shows that the FIN was not this
 * connection's.
 */
static __always_inline void renew(struct pchlb_flow *entry, union pchlb_lease old,
				  const struct packet *pkt, const struct pchlb_service *service)
{
	bool stays_closing = unlikely(pchlb_state_of(old.owner) == PCHLB_FLOW_CLOSING) &&
			     !(transport_room(pkt) > pkt->l4_len &&
			       pchlb_has_gone_quiet(old, ticks(), state.hz));

	prolong(entry, old,
		lease_for(pkt, service, old.owner,
			  stays_closing ? PCHLB_FLOW_CLOSING : PCHLB_FLOW_ESTABLISHED));
}

/*
 * Whether the packet repeats the SYN that came before sequence number @seq, or directly follows it.
 */
static __always_inline bool is_next_in_handshake(const struct packet *pkt, __u32 seq)
{
	/*
	 * A backend that still has an old connection on these ports answers the SYN with an ACK.
	 * The client's RST then has that connection's numbers, and must reach it (RFC 9293, 3.5.1).
	 */
	if (pkt->tcp_flags & TCP_RST)
		return true;
	return pkt->tcp_flags && bpf_ntohl(pkt->seq) + packet_opens(pkt) == seq;
}

/*
 * The same, or it follows segments that were lost. That is too little proof to take the ports from
 * a connection that is still open, whose own SYN may have come again late.
 */
static __always_inline bool continues_handshake(const struct packet *pkt, __u32 seq)
{
	if (is_next_in_handshake(pkt, seq))
		return true;
	return pkt->tcp_flags &&
	       bpf_ntohl(pkt->seq) + packet_opens(pkt) - seq <= (packet_opens(pkt) ? 0 : 0xffff);
}

/* The number of the entry with @tag that still routes, or -1. */
PCHLB_GLOBAL int find_entry(__u64 tag, __u32 home, __u32 idle)
{
	const struct pchlb_flow_line *line;

	pchlb_for_each_line(line, first, home)
		for (__u32 i = 0; i < PCHLB_LINE_FLOWS; i++)
			if (line->flows[i].tag == tag &&
			    still_routes(pchlb_lease_of(&line->flows[i]), idle))
				return (int)((home ^ first) + i);
	return -1;
}

/* For a @tag that has no entry. Returns the number of its new one, or -1. */
static __always_inline int claim_entry(__u64 tag, __u32 home, union pchlb_lease lease)
{
	int place = pchlb_claim(home, tag, lease);

	return place < 0 ? -1 : (int)(home ^ place);
}

/* Returns false unless entry @number is that of @tag, and now has the @lease. */
PCHLB_GLOBAL bool replace_lease(__u32 number, __u64 tag, __u64 lease)
{
	struct pchlb_flow *entry = flow_at(number);

	return entry && pchlb_replace_lease(entry, tag, pchlb_own_lease(entry, tag),
					    (union pchlb_lease){ .both = lease });
}

/* Gives @tag's entry a new @lease, or else claims one. Returns its number, or -1. */
static __always_inline int insert_flow(__u64 tag, __u32 home, union pchlb_lease lease, __u32 idle)
{
	int number = find_entry(tag, home, idle);

	if (unlikely(number >= 0) && replace_lease(number, tag, lease.both))
		return number;
	return claim_entry(tag, home, lease);
}

/* The backend of entry @number, if that is alive and the entry is still that of @tag; or else 0. */
PCHLB_GLOBAL __u32 backend_of_entry(const struct pchlb_service *service, __u32 number, __u64 tag)
{
	const struct pchlb_flow *entry = flow_at(number);
	__u32 owner = entry ? pchlb_own_lease(entry, tag).owner : 0;

	return owner_flags(service, owner) ? owner & PCHLB_ID_MASK : 0;
}

PCHLB_GLOBAL int forget_entry(__u32 number)
{
	struct pchlb_flow *entry = flow_at(number);

	if (entry)
		pchlb_forget_entry(entry);
	return 0;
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
