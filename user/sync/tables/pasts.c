// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/open.h"
#include "control/update.h"
#include "lease.h"
#include "model/placement/history.h"
#include "pasts.h"
#include "store/counters/counters.h"

#define COUNT_EVERY (SECOND / 2)
/* A node follows a peer that has forwarded a packet so much later than it has. */
#define LEAD (5 * SECOND)
/* For so long, a new balancer follows a peer even if it has packets of its own. */
#define NEW_FOR (30 * SECOND)

static bool may_have_history(const struct service *service)
{
	return service_flows(service) == PCHLB_FLOWS_ON_CHANGE || service->history.count;
}

static int count_service(struct traffic_reader *reader, struct node_service *of)
{
	uint64_t packets = of->service->traffic.of[PCHLB_FROM_CLIENT].packets;
	struct traffic traffic;

	for_each(backend, of->service->backends, of->service->backend_count) {
		if (traffic_read(reader, backend->handle.id, &traffic))
			return -1;
		packets += traffic.of[PCHLB_FROM_CLIENT].packets;
	}
	if (!of->is_counted || packets > of->packets)
		of->last_packet = now_ms();
	of->has_forwarded |= of->is_counted && packets > of->packets;
	of->is_counted = true;
	of->packets = packets;
	return 0;
}

static int count_packets(struct local_node *node)
{
	TRAFFIC_READER(reader, &node->balancer);

	if (now_ms() - node->counted_at < COUNT_EVERY)
		return 0;
	node->counted_at = now_ms();
	for_each(of, node->extras, node->extra_count)
		if (may_have_history(of->service) && count_service(&reader, of))
			return -1;
	return 0;
}

static uint32_t time_left(const struct clock *clock, uint32_t tick)
{
	return tick > clock->ticks ? ticks_to_ms(clock->hz, tick - clock->ticks) : 0;
}

/* A past table that has lapsed is there with no time left. */
static struct history_record summarise(const struct local_node *node, struct node_service *of)
{
	const struct history *history = &of->service->history;
	union pchlb_hold hold = watches_hold_of(&node->watches, of->service);
	const struct clock *clock = &node->tables.clock;
	struct history_record summary;

	if (!of->summary.service.proto)
		of->summary = history_summary(of->service);
	summary = of->summary;
	summary.quiet =
		of->has_forwarded ? min(now_ms() - of->last_packet, WIRE_NEVER - 1ULL) : WIRE_NEVER;
	summary.hold = time_left(clock, hold.until);
	for (uint32_t i = 0; i < history->count; i++)
		summary.tables[i].left =
			time_left(clock, pchlb_held_until(hold, history->pasts[i].until.tick));
	return summary;
}

int pasts_send(struct local_node *node, bool with_runs, struct record_sink *sink)
{
	if (count_packets(node))
		return -1;
	for_each(of, node->extras, node->extra_count) {
		struct record record = { RECORD_HISTORY };

		if (!may_have_history(of->service))
			continue;
		record.history = summarise(node, of);
		record.history.has_runs = with_runs;
		sink->put(sink, &record);
		if (with_runs)
			history_put_runs(of->service, sink);
	}
	return 0;
}

/* Each node's ticks are rounded and estimated, and a record takes a moment to arrive. */
static bool is_near(const struct clock *clock, uint32_t a, uint32_t b)
{
	return max(a, b) - min(a, b) <= ticks_to_ms(clock->hz, 3) + SECOND / 4;
}

static const struct table_summary *present_of(const struct history_record *summary)
{
	const struct table_summary *last = &summary->tables[max(summary->count, 1) - 1];

	return summary->count && last->left == WIRE_NEVER ? last : NULL;
}

/* As a flow's lease, a table that is renewed gets an advance, so that renewals are rare. */
static uint32_t longest_time(const struct service *service)
{
	return service_idle(service) + 2 * SECOND +
	       lease_advance(service_idle(service), PCHLB_FLOW_ESTABLISHED);
}

/* The history that this node needs for the flows of the peer. */
static struct history_record needed_for(const struct service *service,
					const struct history_record *ours,
					const struct history_record *theirs)
{
	const struct table_summary *own = present_of(ours), *other = present_of(theirs);
	struct history_record needed = *theirs;
	uint32_t in_force = 0;

	for_each(table, needed.tables, needed.count) {
		table->left =
			table->left == WIRE_NEVER ? 0 : min(table->left, longest_time(service));
		in_force += table->left > 0;
	}
	/* With no room for it, the last past table lasts longer, as after a further change. */
	if (other && (!own || own->digest != other->digest) &&
	    service_flows(service) == PCHLB_FLOWS_ON_CHANGE)
		needed.tables[in_force < PCHLB_MAX_PASTS ? needed.count - 1 : PCHLB_MAX_PASTS - 1]
			.left = longest_time(service);
	return needed;
}

/* The tables that are about to lapse on one node may have done so on the other. */
static struct history_record pasts_in_force(const struct clock *clock,
					    struct history_record summary)
{
	uint8_t kept = 0;

	for (uint32_t i = 0; i < summary.count; i++)
		if (summary.tables[i].left != WIRE_NEVER &&
		    !is_near(clock, summary.tables[i].left, 0))
			summary.tables[kept++] = summary.tables[i];
	summary.count = kept;
	return summary;
}

static bool suffices(const struct clock *clock, const struct service *service,
		     const struct history_record *ours, const struct history_record *needed)
{
	struct history_record a = pasts_in_force(clock, *ours), b = pasts_in_force(clock, *needed);

	for (uint32_t i = 0; i < min(a.count, b.count); i++) {
		uint32_t has = a.tables[i].left, needs = b.tables[i].left;

		if (a.tables[i].digest != b.tables[i].digest ||
		    !(needs == longest_time(service) ? has > service_idle(service) + SECOND :
						       is_near(clock, has, needs)))
			return false;
	}
	return a.count == b.count;
}

static bool follows(const struct local_node *node, const struct node_service *of,
		    const struct history_record *theirs)
{
	bool is_new = of->is_new && now_ms() - node->started_at < NEW_FOR;

	/* A daemon that has restarted does not know when its node last forwarded. */
	if (theirs->quiet == WIRE_NEVER)
		return is_new && !of->packets && pasts_in_force(&node->tables.clock, *theirs).count;
	return is_new || (of->is_counted &&
			  (!of->packets || now_ms() - of->last_packet > theirs->quiet + LEAD));
}

/* A flow that found no room on the peer goes by the base there, so the base must last here too. */
static void share_hold(struct local_node *node, const struct service *service, uint32_t ours,
		       uint32_t theirs)
{
	const struct clock *clock = &node->tables.clock;

	theirs = min(theirs, service_idle(service) + SECOND);
	if (theirs > ours + SECOND && !is_near(clock, ours, theirs))
		watches_hold(&node->watches, service, clock->ticks,
			     clock->ticks + ms_to_ticks(clock->hz, theirs));
}

static bool fits(const struct local_node *node, const struct history_record *theirs)
{
	for_each(table, theirs->tables, theirs->count)
		if (table->slots > node->balancer.state->limits.slots)
			return false;
	return true;
}

bool pasts_consider(struct local_node *node, const struct history_record *theirs,
		    struct draft *draft)
{
	struct node_service *of = node_find(node, &theirs->service);
	struct history_record ours, needed;

	draft_free(draft);
	if (!of || !service_uses_table(of->service, PCHLB_FLOW_TABLE))
		return false;
	share_hold(node, of->service, summarise(node, of).hold, theirs->hold);
	ours = summarise(node, of);
	needed = needed_for(of->service, &ours, theirs);
	if (suffices(&node->tables.clock, of->service, &ours, &needed) ||
	    !follows(node, of, theirs) || !fits(node, theirs)) {
		of->is_new = false;
		return false;
	}
	if (theirs->has_runs)
		draft_begin(draft, of->service, &needed);
	return !theirs->has_runs;
}

/* The store would round the times up, and the tables would outlast the peer's. */
static void set_ticks(struct history *history, const struct clock *clock)
{
	for_each(past, history->pasts, history->count)
		past->until.tick = tick_at(clock, past->until.ms);
}

int pasts_adopt(struct local_node *node, const struct draft *draft)
{
	struct node_service *of = node_find(node, &draft->summary.service);
	struct service after __cleanup(service_free) = service_copy(of->service);
	struct history_record ours = summarise(node, of), adopted;
	struct change change = { of->service, &after };
	BALANCER(balancer);

	after.history = draft_history(draft, node->tables.clock.wall);
	after.history.span = of->service->history.span;
	set_ticks(&after.history, &node->tables.clock);
	/* A backend that only the peer has makes the digests differ, however often it is asked. */
	adopted = history_summary(&after);
	for (uint32_t i = 0; i < after.history.count; i++)
		adopted.tables[i].left = after.history.pasts[i].until.ms - node->tables.clock.wall;
	if (suffices(&node->tables.clock, of->service, &ours, &adopted))
		return 0;
	if (balancer_open(&balancer, WRITE))
		return -1;
	node_compare(node, balancer.state);
	/* The peer's next record leads to another try. */
	if (node->is_stale || balancer.state->changes != node->changes)
		return 0;
	of->is_new = false;
	return services_update(&balancer, &(struct plan){ &change, 1 }, NULL, 0) ? -1 : 1;
}
