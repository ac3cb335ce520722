// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "lease.h"

uint32_t lease_life(const struct local_node *node, const struct service *service, int table,
		    enum pchlb_flow_state state, const uint8_t *seen)
{
	uint32_t hz = node->tables.clock.hz, seconds = 0;

	if (table == PCHLB_CLIENT_TABLE)
		return ms_to_ticks(hz, service->options.persistence) + 1;
	if (table == PCHLB_QUIC_TABLE)
		return pchlb_learnt_id_life(ms_to_ticks(hz, service_idle(service)) + 1);
	if (seen && pchlb_has_handshake(service->key.proto))
		seconds = pchlb_nat_seconds(seen[0], seen[1], state);
	else if (!seen && state >= PCHLB_FLOW_CLOSING)
		seconds = PCHLB_CLOSING_SECONDS;
	/* Rounded down, since the datapath works out a closed flow's last packet from its lease. */
	return seconds ? pchlb_ticks_in(seconds, hz) : ms_to_ticks(hz, service_idle(service)) + 1;
}

uint32_t lease_advance(uint32_t life, enum pchlb_flow_state state)
{
	return state == PCHLB_FLOW_ESTABLISHED ? life / 8 : 0;
}

void lease_export(const struct local_node *node, const struct node_owner *owner,
		  union pchlb_lease lease, bool is_news, struct shared_lease *shared)
{
	const struct clock *clock = &node->tables.clock;
	int64_t ticks = (int64_t)lease.expires - clock->ticks;

	shared->service = owner->of->key;
	shared->backend = owner->backend->at;
	shared->left = ticks * (int64_t)(SECOND << PCHLB_TICK_SHIFT) / clock->hz;
	shared->state = pchlb_state_of(lease.owner);
	shared->is_news = is_news;
	shared->origin = lease.owner & PCHLB_COPY ? ORIGIN_COPY : ORIGIN_OWN;
}

union pchlb_lease lease_import(const struct local_node *node, const struct shared_lease *shared,
			       const struct backend *backend, uint32_t life)
{
	const struct clock *clock = &node->tables.clock;
	/* The nodes' ticks are not in step, and this one's may be estimated too low. */
	uint32_t margin = shared->state < PCHLB_FLOW_CLOSING ? 2 : 0;
	int64_t ticks = shared->left * clock->hz / (int64_t)(SECOND << PCHLB_TICK_SHIFT);
	union pchlb_lease lease;

	ticks = min(ticks, (int64_t)life + lease_advance(life, shared->state)) + margin;
	lease = pchlb_make_lease(pchlb_owner(backend->handle.id, backend->handle.member),
				 shared->state, max(clock->ticks + ticks, (int64_t)1));
	lease.owner |= PCHLB_COPY;
	return lease;
}

/* The nodes' ticks are not in step, and lease_import() adds a margin on each way. */
#define DOUBT_TICKS 6

static int64_t last_packet(struct grant grant)
{
	return (int64_t)grant.lease.expires - grant.life;
}

static int64_t advance_of(struct grant grant)
{
	return lease_advance(grant.life, pchlb_state_of(grant.lease.owner));
}

/* A copy's last packet may have been earlier than it seems, by as much as its advance. */
bool lease_outranks(const struct shared_lease *shared, uint32_t delay, struct grant theirs,
		    struct grant ours)
{
	int64_t lead = last_packet(theirs) - last_packet(ours);

	if (ours.lease.owner & PCHLB_COPY) {
		if (shared->is_news || shared->origin == ORIGIN_OWN)
			return shared->is_news || lead + advance_of(ours) >= -DOUBT_TICKS;
		return lead - advance_of(theirs) > DOUBT_TICKS;
	}
	if (shared->origin == ORIGIN_COPY)
		return false;
	lead -= delay;
	if (shared->is_news || shared->origin == ORIGIN_UNKNOWN)
		lead -= advance_of(theirs);
	/* Of two packets that came at about one time, the one that closed the flow was the later.
	 */
	if (pchlb_is_closed(theirs.lease) != pchlb_is_closed(ours.lease))
		return pchlb_is_closed(theirs.lease) ? lead >= -DOUBT_TICKS : lead > DOUBT_TICKS;
	if (shared->is_news)
		return lead >= -DOUBT_TICKS;
	return lead > DOUBT_TICKS;
}
