// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Receiving from a peer. */
#include "peer.h"
#include "sync/tables/take.h"

#define NOWHERE SIZE_MAX

/* What this node has missed or may have lost, it asks for again once it has changed. */
static void follow_node(struct receiver *receiver, const struct local_node *node)
{
	if (receiver->readings == node->readings)
		return;
	draft_free(&receiver->draft);
	/* A backend that was removed and added again has lost its flows, and no record may say so.
	 */
	if (receiver->is_greeted && (receiver->has_missed || receiver->era != node->era ||
				     receiver->members != node->members))
		receiver->receipt.wants |= WANTS_SNAPSHOT;
	receiver->has_missed = false;
	receiver->readings = node->readings;
	receiver->era = node->era;
	receiver->members = node->members;
}

int receivers_refresh(struct peers *peers)
{
	if (node_refresh(&peers->node))
		return -1;
	if (peers->watched_at != peers->node.readings)
		watch_entries(&peers->node);
	peers->watched_at = peers->node.readings;
	for_each(peer, peers->items, peers->count)
		follow_node(&peer->receiver, &peers->node);
	return 0;
}

static int greet(struct peer *peer, const struct record *record)
{
	struct receiver *receiver = &peer->receiver;

	if (record->kind != RECORD_HELLO)
		return fail("it did not begin with a greeting");
	if (record->hello.version != SYNC_VERSION)
		return fail("it speaks version %u of the protocol, and this pchlb version %d",
			    record->hello.version, SYNC_VERSION);
	/* After a reboot, our connection to it is dead, and may take long to find that out. */
	peer->has_restarted |= receiver->instance && receiver->instance != record->hello.instance;
	receiver->instance = record->hello.instance;
	receiver->is_greeted = true;
	return 0;
}

/*
 * The origin of an entry tells every node. But one that has only just connected may have missed it.
 */
static void keep_from_peers(struct peer *origin, struct entry_place place)
{
	for_each(peer, origin->all->items, origin->all->count)
		if (peer == origin || !peer->sender.scan.is_snapshot)
			scan_skip(&peer->sender.scan, &origin->all->node, place);
}

static void report_loss(const struct peer *peer, enum fate fate, const struct shared_lease *lease)
{
	peer->all->node.balancer.state->sync_lost_at[fate == NO_ROOM] = now_ms() / SECOND;
	if (fate == NO_ROOM)
		log_rate_limited("sync: there is no room for flows from %s; raise max-flows or "
				 "max-nat-flows",
				 addr_text(&peer->addr).s);
	else if (!peer->receiver.has_missed)
		log_rate_limited("sync: %s has flows of %s on backend %s, which this node does not "
				 "have in that form; give both nodes the same file",
				 addr_text(&peer->addr).s, service_key_text(&lease->service).s,
				 endpoint_text(&lease->backend).s);
}

static void take_entry(struct peer *peer, const struct record *record)
{
	bool is_flow = record->kind == RECORD_FLOW;
	struct entry_place place = { .number = NOWHERE };
	struct local_node *node = &peer->all->node;
	enum fate fate = is_flow ? take_flow(node, &record->flow, &place) :
				   take_translation(node, &record->translation, &place);

	if (place.number != NOWHERE)
		keep_from_peers(peer, place);
	if (fate != TAKEN)
		report_loss(peer, fate, is_flow ? &record->flow.lease : &record->translation.lease);
	peer->receiver.has_missed |= fate == NOT_CONFIGURED;
	peer->receiver.fates[fate]++;
}

static int end_history(struct peer *peer)
{
	struct draft *draft = &peer->receiver.draft;
	int result = draft->service ? pasts_adopt(&peer->all->node, draft) : 0;

	if (result < 0)
		log_rate_limited("sync: cannot take the past tables of %s: %s",
				 service_key_text(&draft->summary.service).s, failure());
	else if (result)
		log_rate_limited("sync: service %s has taken the past tables of %s",
				 service_key_text(&draft->summary.service).s,
				 addr_text(&peer->addr).s);
	draft_free(draft);
	return receivers_refresh(peer->all);
}

static void end_pass(struct peer *peer, const struct pass_record *pass)
{
	struct receiver *receiver = &peer->receiver;

	receiver->receipt.began = pass->began;
	if (pass->was_snapshot && !receiver->has_snapshot)
		log_line("sync: has the flows of %s", addr_text(&peer->addr).s);
	receiver->has_snapshot |= pass->was_snapshot != 0;
}

static int on_record(struct channel *channel, const struct record *record)
{
	struct peer *peer = channel->owner;
	struct receiver *receiver = &peer->receiver;

	receiver->owes_receipt = true;
	if (!receiver->is_greeted)
		return greet(peer, record);
	switch (record->kind) {
	case RECORD_FLOW:
	case RECORD_TRANSLATION:
		take_entry(peer, record);
		break;
	case RECORD_HISTORY:
		if (pasts_consider(&peer->all->node, &record->history, &receiver->draft))
			receiver->receipt.wants |= WANTS_PAST_TABLES;
		break;
	case RECORD_RUN:
		return draft_add(&receiver->draft, &record->run);
	case RECORD_HISTORY_END:
		return end_history(peer);
	case RECORD_PASS:
		end_pass(peer, &record->pass);
		break;
	case RECORD_HELLO:
	case RECORD_RECEIPT:
	case RECORD_UNKNOWN:
	case RECORD_KINDS:
		break;
	}
	return 0;
}

static int before_records(struct channel *channel)
{
	return receivers_refresh(((struct peer *)channel->owner)->all);
}

/* During a long pass, receipts show the sender that this node is alive. */
static int on_turn(struct channel *channel)
{
	struct receiver *receiver = &((struct peer *)channel->owner)->receiver;

	if (!receiver->owes_receipt || channel_is_busy(channel))
		return 0;
	channel->sink.put(&channel->sink,
			  &(struct record){ RECORD_RECEIPT, .receipt = receiver->receipt });
	receiver->receipt.wants = 0;
	receiver->owes_receipt = false;
	return 0;
}

static void remove_caller(struct receiver *receiver, const struct channel *channel)
{
	size_t kept = 0;

	for_each(caller, receiver->callers, receiver->caller_count)
		if (*caller != channel)
			receiver->callers[kept++] = *caller;
	receiver->caller_count = kept;
}

static void forget(struct receiver *receiver)
{
	draft_free(&receiver->draft);
	receiver->channel = NULL;
	receiver->receipt = (struct receipt_record){};
	receiver->is_greeted = receiver->has_snapshot = receiver->owes_receipt = false;
}

static void on_opened(struct channel *channel)
{
	struct receiver *receiver = &((struct peer *)channel->owner)->receiver;

	remove_caller(receiver, channel);
	channel_free(receiver->channel);
	forget(receiver);
	receiver->channel = channel;
}

static void on_ended(struct channel *channel)
{
	struct peer *peer = channel->owner;

	if (!channel->is_open) {
		peer->all->refused[REFUSED_HANDSHAKE]++;
		log_rate_limited("sync: refused a connection from %s: %s", addr_text(&peer->addr).s,
				 failure());
		remove_caller(&peer->receiver, channel);
		return;
	}
	peer->all->refused[REFUSED_INPUT] += channel->had_bad_input;
	log_rate_limited("sync: no longer receiving from %s: %s", addr_text(&peer->addr).s,
			 failure());
	forget(&peer->receiver);
}

/* The oldest gives way, but those that have shown the key do so last. */
static void evict_caller(struct peer *peer)
{
	struct receiver *receiver = &peer->receiver;
	struct channel *victim = receiver->callers[0];

	for (size_t i = receiver->caller_count; i--;)
		if (!tls_has_seen_key(receiver->callers[i]->tls))
			victim = receiver->callers[i];
	remove_caller(receiver, victim);
	channel_free(victim);
	peer->all->refused[REFUSED_HANDSHAKE]++;
}

void receiver_add_caller(struct peer *peer, int fd)
{
	static const struct channel_calls calls = { on_opened, before_records, on_record, on_turn,
						    on_ended };
	struct receiver *receiver = &peer->receiver;

	if (receiver->caller_count == MAX_CALLERS)
		evict_caller(peer);
	receiver->callers[receiver->caller_count++] = channel_new(fd, false, &calls, peer);
}

void receiver_stop(struct peer *peer)
{
	struct receiver *receiver = &peer->receiver;

	for_each(caller, receiver->callers, receiver->caller_count)
		channel_free(*caller);
	receiver->caller_count = 0;
	channel_free(receiver->channel);
	forget(receiver);
}
