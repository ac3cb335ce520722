// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "control/open.h"
#include "model/placement/history.h"
#include "node.h"
#include "store/core/logs.h"
#include "store/counters/counters.h"
#include "store/store.h"

#define CLOCK_LASTS (10 * SECOND)
/* Of all CPUs together. So many are a few megabytes. */
#define CHEAP_COUNTERS (256L * PCHLB_CHUNK_IDS)

void node_start(struct local_node *node)
{
	*node = (struct local_node){ .balancer.lock = -1, .nat_index = -1, .started_at = now_ms() };
}

/* The extras stay, for what they have counted. */
static void node_close(struct local_node *node)
{
	for_each(extra, node->extras, node->extra_count) {
		table_free(&extra->table);
		extra->table = (struct table){};
	}
	services_free(&node->services);
	free(node->by_id);
	node->by_id = NULL;
	close_fd(&node->nat_index);
	watches_close(&node->watches);
	node->watches = (struct watches){};
	tables_close(&node->tables);
	node->tables = (struct tables){};
	balancer_close(&node->balancer);
	node->readings++;
}

void node_stop(struct local_node *node)
{
	node_close(node);
	free(node->extras);
}

struct node_service *node_find(const struct local_node *node, const struct service_key *key)
{
	return search(key, node->extras, node->extra_count, sizeof(*node->extras), by_service_key);
}

static void index_services(struct local_node *node, bool is_new)
{
	struct node_service *extras = allocate(node->services.count, sizeof(*extras)),
			    *extra = extras;

	node->members = 0;
	node->by_id = allocate(balancer_ids(&node->balancer), sizeof(*node->by_id));
	for_each(service, node->services.items, node->services.count) {
		const struct node_service *old = node_find(node, &service->key);

		*extra = old ? *old : (struct node_service){ service->key, .is_new = is_new };
		extra->service = service;
		if (service_uses_table(service, PCHLB_FLOW_TABLE))
			extra->table = table_build(service);
		extra->summary = (struct history_record){};
		for_each(backend, service->backends, service->backend_count) {
			node->by_id[backend->handle.id] = (struct node_owner){ extra, backend };
			node->members += pch_mix((uint64_t)backend->handle.id << 32 |
						 backend->handle.member);
		}
		extra++;
	}
	free(node->extras);
	node->extras = extras;
	node->extra_count = node->services.count;
}

static int node_open(struct local_node *node)
{
	struct balancer *balancer = &node->balancer;
	const struct pchlb_state *state;

	if (balancer_open(balancer, WRITE))
		return -1;
	if (balancer->old.state)
		return fail("the balancer has the maps of an earlier release");
	if (tables_open(&node->tables, balancer, true) ||
	    watches_open(&node->watches, balancer, true) ||
	    held_find(balancer, HELD_NAT_INDEX, &node->nat_index))
		return -1;
	state = balancer->state;
	if (state->secret != node->secret) {
		node->extra_count = 0;
		node->started_at = now_ms();
	}
	node->services = store_read_all(balancer);
	index_services(node, state->secret != node->secret && state->changes <= 1);
	node->era += state->secret != node->secret || state->generation != node->generation ||
		     (node->nat_size && state->nat_size != node->nat_size);
	node->nat_size = state->nat_size;
	node->secret = state->secret;
	node->generation = state->generation;
	node->changes = state->changes;
	node->is_stale = false;
	node->read_clock = node->tables.clock;
	node->clock_read_at = now_ms();
	balancer_unlock(balancer);
	return 0;
}

/* Reading the ticks takes a program, so between readings they are estimated, never too high. */
static int advance_clock(struct local_node *node)
{
	struct clock *clock = &node->tables.clock;

	if (now_ms() - node->clock_read_at > CLOCK_LASTS) {
		if (clock_read(&node->balancer, &node->read_clock))
			return -1;
		node->clock_read_at = now_ms();
	}
	clock->wall = wall_ms();
	clock->ticks = node->read_clock.ticks +
		       (now_ms() - node->clock_read_at) * clock->hz / (SECOND << PCHLB_TICK_SHIFT);
	return 0;
}

int node_refresh(struct local_node *node)
{
	const struct pchlb_state *state = node->balancer.state;

	if (state && !node->is_stale && READ_ONCE(state->changes) == node->changes)
		return advance_clock(node);
	node_close(node);
	if (!node_open(node))
		return 0;
	node_close(node);
	return -1;
}

int node_store_logs(struct local_node *node)
{
	int result = logs_store(&node->balancer);

	node->is_stale |= result > 0;
	return min(result, 0);
}

void node_compare(struct local_node *node, const struct pchlb_state *state)
{
	node->is_stale |=
		!state || state->secret != node->secret || state->generation != node->generation;
}

const struct node_owner *node_owner(const struct local_node *node, union pchlb_lease lease)
{
	const struct node_owner *owner = &node->by_id[tables_owner_id(&node->tables, lease)];

	return owner->backend ? owner : NULL;
}

bool node_count_packets(const struct local_node *node, uint64_t *packets)
{
	TRAFFIC_READER(reader, &node->balancer);
	struct traffic traffic;

	if (counters_room(&node->balancer) * sysconf(_SC_NPROCESSORS_CONF) > CHEAP_COUNTERS)
		return false;
	*packets = (uint64_t)node->readings << 48;
	for_each(service, node->services.items, node->services.count) {
		for_each(backend, service->backends, service->backend_count) {
			if (traffic_read(&reader, backend->handle.id, &traffic))
				return false;
			for_each(direction, traffic.of, ARRAY_SIZE(traffic.of))
				*packets += direction->packets;
		}
	}
	return true;
}

uint32_t node_maps(const struct local_node *node)
{
	return pch_mix(node->secret) >> 32 ?: 1;
}

size_t node_table_size(const struct local_node *node, int table)
{
	return table == NAT_TABLE ? node->tables.nat_count : node->tables.of[table].count;
}
