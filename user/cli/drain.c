// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "control/open.h"
#include "drain.h"
#include "model/placement/history.h"
#include "snapshot.h"
#include "store/arena/watches.h"
#include "store/counters/counters.h"
#include "store/store.h"
#include "sys/system.h"

#define POLL_MICROSECONDS 200000

/* What a wait has seen. Its times are milliseconds since it began. */
struct progress {
	struct service_keys keys; /* of the services */
	uint64_t began_ns;
	uint64_t active; /* when the backends last had a packet, as far as is known */
	uint64_t packets, polls;
	size_t flows, clients;
	size_t established; /* of the flows */
	bool blind; /* a flow that has been silent may have no entry yet */
};

static void progress_free(struct progress *progress)
{
	service_keys_free(&progress->keys);
}

static uint64_t elapsed(const struct progress *progress)
{
	return (now_ns() - progress->began_ns) / NS_PER_MS;
}

static bool has_second_chance(const struct service *service)
{
	return service->options.flows == PCHLB_FLOWS_SECOND_CHANCE;
}

/* Second-chance notes a flow under only one of the draining backends that it may be on. */
static bool is_awaited(const struct drain *drain, const struct service *service,
		       const struct backend *backend)
{
	for_each(selected, drain->selection->items, drain->selection->count)
		if (!by_endpoint(selected->backend, backend) &&
		    (!service_key_compare(&selected->service->key, &service->key) ||
		     service_keys_have(&selected->service->others, &service->key)))
			return true;
	return has_second_chance(service) && backend_state(backend) == STATE_DRAIN;
}

/* Under second-chance, the flows are noted only for as long as this is repeated. */
static int note_flows(struct balancer *balancer, const struct service *service,
		      const struct progress *progress)
{
	if (held_provide_table(balancer, PCHLB_FLOW_TABLE, service))
		return -1;
	/* An earlier wait has noted flows under the backends that were draining then. */
	if (!progress->polls && tables_forget_undrained(balancer, service))
		return -1;
	return watches_await_drain(balancer, service,
				   wall_ms() - elapsed(progress) + service_idle(service));
}

static int add_packets(const struct drain *drain, const struct service *service,
		       struct traffic_reader *reader, uint64_t *packets)
{
	struct traffic traffic;

	for_each(backend, service->backends, service->backend_count) {
		if (!is_awaited(drain, service, backend))
			continue;
		if (traffic_read(reader, backend->handle.id, &traffic))
			return -1;
		for_each(direction, traffic.of, PCHLB_DIRECTIONS)
			*packets += direction->packets;
	}
	return 0;
}

static int watch_traffic(const struct drain *drain, struct progress *progress)
{
	struct services parts __cleanup(services_free) = {};
	uint64_t packets = 0;
	BALANCER(balancer);
	TRAFFIC_READER(reader, &balancer);

	/* The first poll may make the flow table, which two commands must not do at once. */
	if (balancer_open(&balancer, progress->polls ? READ : WRITE))
		return -1;
	for_each(key, progress->keys.items, progress->keys.count)
		if (store_read_some(&balancer, key, &parts))
			return -1;
	for_each(part, parts.items, parts.count)
		if ((has_second_chance(part) && note_flows(&balancer, part, progress)) ||
		    add_packets(drain, part, &reader, &packets))
			return -1;
	if (packets != progress->packets)
		progress->active = elapsed(progress);
	progress->packets = packets;
	return 0;
}

static bool is_blind(const struct drain *drain, const struct service *service,
		     const struct progress *progress)
{
	if (has_second_chance(service) && service->mark_count &&
	    elapsed(progress) < service_idle(service))
		return true;
	for_each(backend, service->backends, service->backend_count) {
		if (!is_awaited(drain, service, backend))
			continue;
		/* A packet that goes by a quic-id leaves no entry, so only the counters show it. */
		if (history_names_until(service, backend) ||
		    (backend->options.quic_id.len &&
		     elapsed(progress) - progress->active < service_idle(service)))
			return true;
	}
	return false;
}

static int count_flows(const struct drain *drain, struct progress *progress)
{
	struct snapshot snapshot __cleanup(snapshot_free) = {};
	uint64_t now;

	if (snapshot_take(&snapshot, progress->keys.items, progress->keys.count))
		return -1;
	now = elapsed(progress);
	progress->flows = progress->clients = progress->established = 0;
	for_each(flow, snapshot.flows.items, snapshot.flows.count) {
		if (!flow_is_open(flow) || !is_awaited(drain, flow->service, flow->backend))
			continue;
		*(flow->is_client ? &progress->clients : &progress->flows) += 1;
		progress->established += !flow->is_client && flow->state <= PCHLB_FLOW_ESTABLISHED;
		/* These packets are counted for the backend that they are sent to first. */
		if (has_second_chance(flow->service))
			progress->active = max(progress->active, now - min(now, flow->idle));
	}
	progress->blind = false;
	for_each(service, snapshot.services.items, snapshot.services.count)
		progress->blind |= is_blind(drain, service, progress);
	return 0;
}

static struct text left_text(const struct progress *progress)
{
	struct text left = text("%zu flow%s", progress->flows, plural(progress->flows));

	if (progress->clients)
		left = text("%s and %zu persistent client%s", left.s, progress->clients,
			    plural(progress->clients));
	return text("%s left%s", left.s,
		    progress->blind ? ", and perhaps some that have been silent" : "");
}

int drain_wait(const struct drain *drain)
{
	struct progress progress __cleanup(progress_free) = { .began_ns = now_ns() };
	struct text shown = {};

	for_each(selected, drain->selection->items, drain->selection->count)
		if (!service_keys_have(&progress.keys, &selected->service->key))
			*append(progress.keys.items, progress.keys.count) = selected->service->key;
	for (;; usleep(POLL_MICROSECONDS), progress.polls++) {
		uint64_t polled = elapsed(&progress);

		if (watch_traffic(drain, &progress) || count_flows(drain, &progress))
			return -1;
		if (strcmp(shown.s, left_text(&progress).s) != 0) {
			shown = left_text(&progress);
			fprintf(drain->out, "%s\n", shown.s);
			fflush(drain->out);
		}
		if (!progress.flows && !progress.clients && !progress.blind)
			return 0;
		if (polled - min(polled, progress.active) >= drain->quiet) {
			fprintf(drain->out,
				"no packet for %s, so %zu idle connection%s stay%s open\n",
				duration_text(drain->quiet).s, progress.established,
				plural(progress.established), progress.established == 1 ? "s" : "");
			return 0;
		}
		if (elapsed(&progress) >= drain->timeout)
			return fail("the time is up with %s; the drain goes on, and "
				    "'pchlb backend down' ends them",
				    shown.s);
	}
}
