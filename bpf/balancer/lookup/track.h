/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * "flows track": recording the flows that no change has moved.
 *
 * Such a packet does not depend on the flow table, which is seldom in the cache. So it only appends
 * itself to a log of its CPU. When that is full, its lines of the table are sent for all at once,
 * and the waits overlap.
 *
 * A CPU may go idle with packets in its log. So a command has the logs stored before it reads the
 * table, and before it publishes a change.
 */
#ifndef PCHLB_BPF_LOOKUP_TRACK_H
#define PCHLB_BPF_LOOKUP_TRACK_H

#include "handshake.h"
#include "lib/stats.h"
#include "watch.h"

#define LOG_PACKETS 32

/* Above the backend in a logged packet's summary. The TCP flags are in the top byte. */
#define LOGGED_DATA (1U << 22)
#define LOGGED_ENDS (1U << 23)
#define LOGGED_FLAGS_SHIFT 24

struct logged {
	__u64 tag;
	__u32 hash, summary;
	__u32 time, idle; /* ticks */
	__be32 seq;
	/* Tells another CPU that it has read the fields of one packet, which nobody has stored yet.
	 */
	__u32 check;
};

struct logged_ends {
	union pchlb_addr of[PCHLB_FLOW_ENDS];
};

struct flow_log {
	struct logged packets[LOG_PACKETS];
	__u32 count;
	struct logged_ends ends[LOG_PACKETS]; /* only where a tag does not tell them */
};

PER_CPU_VALUE(sizeof(struct flow_log)) pchlb_logs SEC(".maps") __weak;

static __always_inline struct flow_log *own_log(void)
{
	return bpf_map_lookup_elem(&pchlb_logs, &bounds.zero);
}

static __always_inline struct logged *packet_in(const struct flow_log *log, __u32 index)
{
	return element_at((void *)log->packets, below(index, LOG_PACKETS) * sizeof(*log->packets));
}

static __always_inline struct logged_ends *ends_in(const struct flow_log *log, __u32 index)
{
	return element_at((void *)log->ends, below(index, LOG_PACKETS) * sizeof(*log->ends));
}

static __always_inline __u32 check_of(const struct logged *logged)
{
	return logged->hash + logged->summary + logged->time + logged->idle + logged->seq;
}

static __always_inline bool is_pending(const struct logged *logged)
{
	return logged->check == check_of(logged);
}

static __always_inline __u8 flags_of(const struct logged *logged)
{
	return logged->summary >> LOGGED_FLAGS_SHIFT;
}

/* The ticks from the last packet that an entry has seen to @logged, which another CPU may have
 * kept. */
static __always_inline int age_beside(union pchlb_lease lease, const struct logged *logged)
{
	__u32 life =
		pchlb_is_closed(lease) ? seconds_to_ticks(PCHLB_CLOSING_SECONDS) : logged->idle;

	/* Sync grants longer leases, and so did the service if its idle time has been lowered. */
	return lease.expires > ticks() + life ? 0 : (int)(logged->time + life - lease.expires);
}

/* What becomes of the lease @old, which is 0 for a flow that has no entry. 0 leaves it alone. */
PCHLB_GLOBAL __u64 lease_after(const struct logged *logged, __u64 old_lease)
{
	union pchlb_lease old = { .both = old_lease }, syn = {};
	enum pchlb_flow_state phase = PCHLB_FLOW_NEW;
	__u32 backend, owner;

	/* A copy does not tell just when its last packet was. */
	if (!logged || (old.both && !(old.owner & PCHLB_COPY) && age_beside(old, logged) < 0))
		return 0;
	backend = logged->summary & PCHLB_BACKEND_MASK;
	/* Until it closes, a handshake adds nothing to what is known of a connection there. */
	if (flags_of(logged) & (TCP_FIN | TCP_RST) ||
	    (flags_of(logged) && (pchlb_backend_of(old) != backend ||
				  pchlb_state_of(old.owner) != PCHLB_FLOW_ESTABLISHED)))
		syn.both = find_syn(logged->hash, flags_of(logged), logged->seq,
				    !old.both || pchlb_is_closed(old));
	owner = owner_of(backend);
	if (pchlb_backend_of(syn) == backend) {
		/* A RST completes no handshake. */
		if (flags_of(logged) & TCP_RST)
			return 0;
		forget_syn(logged->hash);
		phase = PCHLB_FLOW_ESTABLISHED;
	} else if (pchlb_backend_of(old) == backend) {
		owner = old.owner;
		phase = next_phase(old, logged->summary & LOGGED_DATA, logged->time);
	} else if (old.owner & PCHLB_PINNED && !age_beside(old, logged)) {
		return 0; /* sync has just told where the flow really is */
	}
	return lease_for(flags_of(logged), logged->time, logged->idle, owner, phase).both;
}

/* For a connection with no entry, or a new one. If it is held and may be evicted, it stays held. */
PCHLB_GLOBAL int hold_unless_safe(const struct logged *logged, int number)
{
	struct pchlb_holds *holds = all_holds();

	if (logged && holds &&
	    (number < 0 ||
	     (holds->until > ticks() && flow_hold(holds, logged->hash)->until > ticks())))
		hold_flow(logged->hash, ticks(), ticks() + logged->idle + 1);
	return 0;
}

/* For any packet but a SYN. */
PCHLB_GLOBAL int store_packet(const struct logged *logged, const struct logged_ends *ends)
{
	const struct pchlb_flow *entry;
	union pchlb_lease lease;
	int number, old_number;

	if (!logged || !ends || !is_pending(logged) || logged->time + logged->idle <= ticks())
		return 0;
	old_number = find_entry(logged->tag, logged->hash, logged->idle);
	entry = flow_at(old_number);
	lease.both = lease_after(logged, entry ? pchlb_own_lease(entry, logged->tag).both : 0);
	if (!lease.both)
		return 0;
	number = put_entry(PCHLB_FLOW_TABLE, (struct flow_id){ logged->tag, logged->hash },
			   old_number, lease);
	/* A new UDP flow must follow a change at once, so no base can keep an old one. */
	if (flags_of(logged) && (number < 0 || pchlb_state_of(lease.owner) == PCHLB_FLOW_NEW))
		hold_unless_safe(logged, number);
	if (number < 0) {
		note_full(PCHLB_FLOW_TABLE, ticks());
		return count(PCHLB_FLOW_TABLE_FULL);
	}
	if (number != old_number && logged->summary & LOGGED_ENDS)
		for (int end = 0; end < PCHLB_FLOW_ENDS; end++)
			record_address(number, end, ends->of[end].halves[0],
				       ends->of[end].halves[1]);
	return 0;
}

/* Returns false unless it is a SYN. */
static __always_inline bool store_if_syn(const struct logged *logged)
{
	if (likely(!opens(flags_of(logged))))
		return false;
	if (is_pending(logged))
		record_syn(logged->hash, logged->seq,
			   pchlb_make_lease(owner_of(logged->summary & PCHLB_BACKEND_MASK),
					    PCHLB_FLOW_NEW,
					    logged->time + handshake_life(logged->idle)));
	return true;
}

/*
 * Returns whether it has found the entry of an open connection on the packet's backend. The id has
 * not changed hands, because the command expires an id's flows before it uses the id again.
 */
static __always_inline bool renew_if_usual(void *table, const struct logged *logged)
{
	const __u32 unusual = (TCP_SYN | TCP_FIN | TCP_RST) << LOGGED_FLAGS_SHIFT;
	struct pchlb_flow *entry = near_entry(table, logged->tag, logged->hash);
	__u32 expires = logged->time + logged->idle;
	union pchlb_lease lease;

	if (unlikely(!entry))
		return false;
	lease = pchlb_own_lease(entry, logged->tag);
	if (unlikely((lease.owner & (PCHLB_BACKEND_MASK | PCHLB_COPY | PCHLB_STATE_MASK)) !=
		     ((logged->summary & (PCHLB_BACKEND_MASK | unusual)) |
		      PCHLB_FLOW_ESTABLISHED << PCHLB_STATE_SHIFT)) ||
	    unlikely(lease.expires <= ticks()) || unlikely(lease.expires > expires))
		return false;
	WRITE_ONCE(entry->lease.expires, expires);
	return true;
}

/* The less this does for each packet, the more of the waits overlap. */
PCHLB_GLOBAL int send_for_logged(void)
{
	void *table = held_map(&pchlb_tracked);
	const struct flow_log *log = own_log();
	__u32 flows = state.limits.flows;

	for (__u32 i = 0; log && table && i < LOG_PACKETS && i < READ_ONCE(log->count); i++) {
		const struct logged *logged = &log->packets[i];
		const void *line = unlikely(opens(flags_of(logged))) ?
					   syn_line(logged->hash) :
					   array_at(table, pchlb_flow_home(logged->hash, flows) /
								   PCHLB_LINE_FLOWS);

		if (likely(line))
			prefetch(line);
	}
	return 0;
}

/* The verifier checks each round of a loop, so a call takes only part of the log. */
#define PACKETS_A_CALL 8
#define IS_UNUSUAL (1U << 31)

/* Stores some packets from @index on. Returns where it has stopped, perhaps with IS_UNUSUAL. */
PCHLB_GLOBAL __u32 store_usual(__u32 index)
{
	void *table = held_map(&pchlb_tracked);
	const struct flow_log *log = own_log();

	if (!log || !table)
		return LOG_PACKETS;
	/* Linux 6.1 takes a loop for endless if clang keeps its counter on the stack. */
#pragma unroll
	for (__u32 i = 0; i < PACKETS_A_CALL && index < READ_ONCE(log->count); i++, index++) {
		const struct logged *logged = packet_in(log, index);

		if (!store_if_syn(logged) && unlikely(!renew_if_usual(table, logged)))
			return index | IS_UNUSUAL;
		forget(index);
	}
	return index;
}

PCHLB_GLOBAL int store_log(void)
{
	struct flow_log *log = own_log();
	__u32 index = 0;

	if (!log)
		return 0;
	send_for_logged();
	for (__u32 i = 0; i < LOG_PACKETS && index < READ_ONCE(log->count); i++) {
		index = store_usual(index);
		if (index & IS_UNUSUAL) {
			store_packet(packet_in(log, index), ends_in(log, index));
			index = index - IS_UNUSUAL + 1;
		}
		forget(index);
	}
	log->count = 0;
	return 0;
}

static __always_inline bool has_ends(const struct packet *pkt, const struct pchlb_service *service)
{
	return !pkt->v4 || option_of(pkt, service, host_bits);
}

static __always_inline __u32 summary_of(const struct packet *pkt,
					const struct pchlb_service *service)
{
	return pkt->choice.backend | carries_data(pkt) * LOGGED_DATA |
	       has_ends(pkt, service) * LOGGED_ENDS | pkt->tcp_flags << LOGGED_FLAGS_SHIFT;
}

/* Returns whether the log is full. */
static __always_inline bool append(const struct pchlb_service *service, __u64 tag, __u32 summary,
				   __be32 seq)
{
	struct flow_log *log = own_log();
	struct logged logged = {
		tag, flow_id_from(tag).hash, summary, ticks(), service->idle, seq
	};

	if (unlikely(!log))
		return false;
	logged.check = check_of(&logged);
	*packet_in(log, log->count) = logged;
	return ++log->count >= LOG_PACKETS;
}

/* The same as a call, for code that is short of stack. */
PCHLB_GLOBAL bool append_step(const struct pchlb_service *service, __u64 tag, __u32 summary,
			      __be32 seq)
{
	return service && append(service, tag, summary, seq);
}

/* For a packet that is sure to be sent. Returns whether the log is full. */
static __always_inline bool log_packet(const struct packet *pkt,
				       const struct pchlb_service *service, const bool inlined)
{
	struct flow_log *log = has_ends(pkt, service) ? own_log() : NULL;

	if (log) {
		struct logged_ends *ends = ends_in(log, log->count);

		copy_address(&ends->of[PCHLB_CLIENT_END], &pkt->src);
		if (!pkt->plain)
			copy_address(&ends->of[PCHLB_VIP_END], &pkt->dst);
	}
	return (inlined ? append : append_step)(service, flow_id_of(pkt, service).tag,
						summary_of(pkt, service), pkt->seq);
}

PCHLB_GLOBAL int log_step(const struct packet *pkt, const struct pchlb_service *service)
{
	return pkt && service && log_packet(pkt, service, false);
}

/* What this CPU has logged before is stored first, which keeps the order. */
static __always_inline void track_at_once(const struct packet *pkt,
					  const struct pchlb_service *service)
{
	log_step(pkt, service);
	store_log();
}

/* store_if_syn() as a call. */
PCHLB_GLOBAL bool syn_step(const struct logged *logged)
{
	return logged && store_if_syn(logged);
}

/* Stores a packet from the log of @cpu, which may be running. False if the log has no such packet.
 */
PCHLB_GLOBAL bool store_from(__u32 cpu, __u32 index)
{
	struct flow_log *log = bpf_map_lookup_percpu_elem(&pchlb_logs, &bounds.zero, cpu);
	struct logged *logged, copy;

	if (!log || index >= READ_ONCE(log->count))
		return false;
	logged = packet_in(log, index);
	copy = *logged;
	barrier();
	if (copy.hash == flow_id_from(copy.tag).hash && is_pending(&copy) &&
	    __sync_val_compare_and_swap(&logged->check, copy.check, ~copy.check) == copy.check &&
	    !syn_step(&copy))
		store_packet(&copy, ends_in(log, index));
	return true;
}

/* Returns false unless the frame is a command's struct pchlb_log_request. */
static __always_inline bool serve_log_request(hook_ctx *ctx)
{
	const struct pchlb_log_request *request = hook_header(ctx, 0, sizeof(*request));
	__u32 cpu;

	if (likely(!request || request->secret != state.secret || !state.hz))
		return false;
	cpu = request->cpu;
	for (__u32 i = 0; i < LOG_PACKETS && store_from(cpu, i); i++)
		;
	return true;
}

#endif
