/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * What a translation's packets say of its connection, which decides how long it is kept and what it
 * is worth.
 *
 * Only a FIN or RST that is exactly in sequence can end a connection. Any other may be a stray, or
 * real after a loss. It makes the translation closing until its sender goes on, but shortens no
 * time.
 */
#ifndef PCHLB_BPF_LOOKUP_NAT_STATE_H
#define PCHLB_BPF_LOOKUP_NAT_STATE_H

#include "abi/nat.h"
#include "balancer/core/route.h"
#include "flow_table.h"

/* A segment that is further ahead than this is a stray. */
#define MAX_SEQUENCE_GAP (1U << 22)

HOLDER(PCHLB_NAT_CHUNKS, SHARED_ARRAY(struct pchlb_nat, PCHLB_DEFAULT_NAT_FLOWS, 0))
pchlb_nats SEC(".maps") __weak;

/* Most tables have never grown, and so need no division. */
static __always_inline void *chunked_array_at(void *holder, __u32 number)
{
	__u32 chunk = 0, size = READ_ONCE(bounds.nat_chunk);

	if (unlikely(number >= size)) {
		chunk = number / size;
		number -= chunk * size;
	}
	return nested_array_at(holder, chunk, number);
}

static __always_inline struct pchlb_nat *nat_at(__u32 number)
{
	return chunked_array_at(&pchlb_nats, number);
}

static __always_inline bool nat_has_ended(const struct pchlb_nat *nat)
{
	return pchlb_nat_has_ended(nat->seen[PCHLB_FROM_CLIENT], nat->seen[PCHLB_FROM_BACKEND]);
}

/* What has been seen of a side after a segment with these flags, which spans @seq to @end. */
static __always_inline __u8 follow_sender(__u8 seen, __u32 *next_seq, __u8 flags, __u32 seq,
					  __u32 end)
{
	__u8 kept = (seen & (PCHLB_SEEN_FIN | PCHLB_SEEN_SEQ)) | PCHLB_SEEN_PACKET;
	__u32 next = seen & PCHLB_SEEN_SEQ ? *next_seq : seq;

	if (flags & TCP_RST) {
		/* Some stacks do not count their FIN. */
		bool exact = seen & PCHLB_SEEN_SEQ ? next - seq <= !!(seen & PCHLB_SEEN_FIN) :
						     !(seen & PCHLB_SEEN_PACKET);

		return seen | kept | (exact ? PCHLB_SEEN_RST : PCHLB_SEEN_STRAY_END);
	}
	if (flags & TCP_SYN && seen & PCHLB_SEEN_SEQ)
		return seen | PCHLB_SEEN_SYN;
	if (flags & TCP_FIN) {
		if (next - seq > end - seq)
			return seen | PCHLB_SEEN_STRAY_END;
		kept |= PCHLB_SEEN_FIN;
	}
	if (!(seen & PCHLB_SEEN_SEQ) ||
	    (!(seen & PCHLB_SEEN_FIN) && end - next - 1 < MAX_SEQUENCE_GAP))
		*next_seq = end;
	return kept | PCHLB_SEEN_SEQ | (flags & TCP_SYN ? PCHLB_SEEN_SYN : 0);
}

static __always_inline enum pchlb_flow_state tcp_phase(enum pchlb_flow_state phase, __u8 client,
						       __u8 backend)
{
	if (pchlb_nat_has_ended(client, backend))
		return PCHLB_FLOW_CLOSING;
	if (phase == PCHLB_FLOW_NEW &&
	    (!(client & backend & PCHLB_SEEN_PACKET) || client & PCHLB_SEEN_SYN))
		return PCHLB_FLOW_NEW;
	return (client | backend) & (PCHLB_SEEN_FIN | PCHLB_SEEN_STRAY_END) ?
		       PCHLB_FLOW_CLOSING :
		       PCHLB_FLOW_ESTABLISHED;
}

/* Another CPU may have ended the translation since @old was read, or given its entry away. */
static __always_inline void nat_renew(struct pchlb_nat *nat, union pchlb_lease old,
				      enum pchlb_flow_state phase, __u32 life)
{
	union pchlb_lease new = make_lease(old.owner, phase, life);

	if (likely(new.both == old.both) || !old.expires)
		return;
	/* This sweeps its routes, as sweep_routes() does those of backends. */
	if (unlikely((new.expires ^ old.expires) >> SWEEP_SHIFT))
		for (int i = 0; i < PCHLB_DIRECTIONS; i++)
			nat->routes[i] = stale_route(nat->routes[i]);
	__sync_val_compare_and_swap(&nat->lease.both, old.both, new.both);
}

/* A SYN-ACK other than the last one again: the backend has begun a connection on these ports. */
static __always_inline bool backend_starts_anew(const struct pchlb_nat *nat, __u8 flags, __u32 end)
{
	return flags & TCP_SYN && !(nat->seen[PCHLB_FROM_BACKEND] & PCHLB_SEEN_SEQ &&
				    nat->next_seq[PCHLB_FROM_BACKEND] == end);
}

/*
 * Without SNAT, a client's connection to the backend's own address may have the same ports as one
 * through the VIP. This tells its segments from the translation's, and makes the translation yield.
 */
static __always_inline bool is_of_other_connection(struct pchlb_nat *nat, __u8 flags, __u32 end)
{
	if (!(nat->seen[PCHLB_FROM_CLIENT] & PCHLB_SEEN_SYN)) {
		if (pchlb_state_of(nat->lease.owner) != PCHLB_FLOW_CLOSING ||
		    !backend_starts_anew(nat, flags, end))
			return false;
		nat->lease.expires = 0;
		return true;
	}
	if (flags & (TCP_SYN | TCP_RST) || nat->seen[PCHLB_FROM_BACKEND] & PCHLB_SEEN_PACKET ||
	    !pchlb_nat_keeps_address(nat))
		return false;
	nat->seen[PCHLB_FROM_BACKEND] = PCHLB_SEEN_CLASH;
	return true;
}

static __always_inline bool follow_tcp(struct pchlb_nat *nat, bool reply, __u8 flags, __u32 seq,
				       __u32 end)
{
	union pchlb_lease lease = { .both = READ_ONCE(nat->lease.both) };
	__u8 client = nat->seen[PCHLB_FROM_CLIENT], backend = nat->seen[PCHLB_FROM_BACKEND];
	enum pchlb_flow_state phase = pchlb_state_of(lease.owner);
	__u32 seconds;

	if (reply) {
		if (nat->client_kind != PCHLB_CLIENT_DIRECT &&
		    is_of_other_connection(nat, flags, end))
			return false;
		/*
		 * The old connection ended unseen, and the backend has accepted the client's SYN.
		 */
		if (client & PCHLB_SEEN_SYN && backend & PCHLB_SEEN_PACKET &&
		    backend_starts_anew(nat, flags, end)) {
			nat->seen[PCHLB_FROM_CLIENT] = client = PCHLB_SEEN_PACKET | PCHLB_SEEN_SYN;
			backend = 0;
			phase = PCHLB_FLOW_NEW;
		}
		backend =
			follow_sender(backend, &nat->next_seq[PCHLB_FROM_BACKEND], flags, seq, end);
		nat->seen[PCHLB_FROM_BACKEND] = backend;
	} else {
		/* The backend need not take a SYN's data, and a retry needs its own number. */
		client = follow_sender(client, &nat->next_seq[PCHLB_FROM_CLIENT], flags, seq,
				       flags & TCP_SYN ? seq + 1 : end);
		nat->seen[PCHLB_FROM_CLIENT] = client;
	}
	phase = tcp_phase(phase, client, backend);
	seconds = pchlb_nat_seconds(client, backend, phase);
	nat_renew(nat, lease, phase, seconds ? seconds_to_ticks(seconds) : nat->idle);
	return true;
}

/*
 * Returns the flow's state. It stops being brief once a side has sent much, or when it goes on
 * after a second in which no answer was due.
 */
static __always_inline enum pchlb_flow_state follow_udp(struct pchlb_nat *nat, bool reply,
							union pchlb_lease lease)
{
	__u32 *sent =
		reply ? &nat->datagrams[PCHLB_FROM_BACKEND] : &nat->datagrams[PCHLB_FROM_CLIENT];
	__u8 *client = &nat->seen[PCHLB_FROM_CLIENT], *backend = &nat->seen[PCHLB_FROM_BACKEND];
	int silence = (int)(ticks() + nat->idle - lease.expires);

	if (*client & PCHLB_SEEN_BRIEF) {
		bool resumes =
			silence > (int)seconds_to_ticks(1) &&
			nat->datagrams[PCHLB_FROM_BACKEND] >= nat->datagrams[PCHLB_FROM_CLIENT];

		if (++*sent >= PCHLB_BRIEF_DATAGRAMS || resumes)
			*client = PCHLB_SEEN_PACKET;
	}
	if (reply && !*backend)
		*backend = PCHLB_SEEN_PACKET;
	if (!reply && !(*client & PCHLB_SEEN_PACKET))
		*client |= PCHLB_SEEN_PACKET;
	return *backend || silence > (int)pchlb_moment(state.hz) ? PCHLB_FLOW_ESTABLISHED :
								   pchlb_state_of(lease.owner);
}

#define SEEN_OPEN (PCHLB_SEEN_PACKET | PCHLB_SEEN_SEQ)

/* Takes note of a packet. False if it belongs to another connection. */
static __always_inline bool nat_observe(struct pchlb_nat *nat, const struct packet *pkt, bool reply)
{
	__u8 *seen = reply ? &nat->seen[PCHLB_FROM_BACKEND] : &nat->seen[PCHLB_FROM_CLIENT];
	__u8 other = reply ? nat->seen[PCHLB_FROM_CLIENT] : nat->seen[PCHLB_FROM_BACKEND];
	union pchlb_lease lease = { .both = READ_ONCE(nat->lease.both) };
	enum pchlb_flow_state phase = pchlb_state_of(lease.owner);

	if (pchlb_has_handshake(pkt->proto)) {
		__u32 *next = reply ? &nat->next_seq[PCHLB_FROM_BACKEND] :
				      &nat->next_seq[PCHLB_FROM_CLIENT];
		/* A fragment does not tell where its segment lies. */
		__u32 seq = pkt->flags & PACKET_FRAGMENT ? *next : bpf_ntohl(pkt->seq);
		__u32 end = pkt->flags & PACKET_FRAGMENT ? *next : segment_end(pkt);

		if (unlikely(*seen != SEEN_OPEN || other != SEEN_OPEN ||
			     phase != PCHLB_FLOW_ESTABLISHED ||
			     pkt->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST)))
			return follow_tcp(nat, reply, pkt->tcp_flags, seq, end);
		if (end - *next - 1 < MAX_SEQUENCE_GAP)
			*next = end;
	} else {
		if (unlikely(*seen != PCHLB_SEEN_PACKET || other != PCHLB_SEEN_PACKET ||
			     phase != PCHLB_FLOW_ESTABLISHED))
			phase = follow_udp(nat, reply, lease);
	}
	nat_renew(nat, lease, phase, nat->idle);
	return true;
}

#endif
