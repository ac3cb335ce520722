// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "abi/nat.h"
#include "announce.h"
#include "egress.h"
#include "forwarding.h"
#include "host.h"
#include "loopback.h"
#include "model/service/addresses.h"
#include "parts.h"
#include "path.h"
#include "reconcile.h"
#include "resets.h"
#include "sys/sysctl.h"
#include "unanswered.h"
#include "update.h"

struct needs {
	size_t unreachable;
	bool egress, new_backends;
	bool families[2]; /* indexed by "is IPv4" */
};

static void examine(struct source_choice *sources, struct service *service, bool all,
		    struct needs *needs)
{
	needs->egress |=
		pchlb_mode_is_nat(service->options.mode) || service_checks_via_vip(service);
	paths_resolve(sources, service, all, &needs->unreachable);
	for_each(backend, service->backends, service->backend_count) {
		bool is_new = all || !backend->handle.id;

		needs->families[pchlb_addr_is_v4(&backend->at.addr)] = true;
		needs->new_backends |= is_new;
		if (is_new && loopback_check(service, backend) &&
		    ++needs->unreachable <= PATH_WARNINGS)
			warn("%s", failure());
	}
}

static void note_host_ports(struct pchlb_state *state)
{
	long first, last;

	sysctl_read_pair("ipv4/ip_local_port_range", &first, &last);
	first = max(first, PCHLB_FIRST_NAT_PORT);
	if (last < first)
		first = last = 0;
	if (state->host_port_min != first || state->host_port_max != last) {
		state->host_port_min = first;
		state->host_port_max = last;
	}
}

void warn_if_tied_to_node(const struct pchlb_sync *sync, const struct service *service)
{
	if (sync->peer_count && service_is_tied_to_node(service))
		warn("service %s uses this node's own address for SNAT, so its connections end with "
		     "the node in spite of sync; give it a nat-source that moves with the VIP",
		     service_key_text(&service->key).s);
}

static int update(struct balancer *balancer, const struct plan *plan, struct service **renewed,
		  size_t count)
{
	struct source_choice sources __cleanup(source_choice_free) = { NULL, balancer, plan };
	struct needs needs = {};

	if (store_check(balancer, plan) || egress_check_plan(&balancer->survey, plan))
		return -1;
	for_each(service, renewed, count)
		examine(&sources, *service, true, &needs);
	for_each(change, plan->changes, plan->count)
		if (!count && change->after)
			examine(&sources, change->after, false, &needs);
	if (needs.unreachable > PATH_WARNINGS)
		warn("%zu backends in all cannot be reached", needs.unreachable);
	if (balancer->access != WRITE)
		return 0;

	if (reconcile(balancer) || (needs.new_backends && publish_permanent_neighbours(balancer)))
		return -1;
	note_host_ports(balancer->state);
	if (needs.egress && !balancer->state->egress) {
		balancer->state->egress = true;
		egress_warn_all(&balancer->survey);
		if (reconcile(balancer))
			return -1;
	}
	for (int v4 = false; v4 <= true; v4++)
		if (needs.families[v4])
			forwarding_ensure(balancer, &balancer->survey, v4);
	if (store_commit(balancer, plan))
		return -1;
	resets_begin(balancer, plan);
	announce_change(balancer, plan);
	for_each(service, renewed, count)
		if (store_sources(balancer, *service))
			return -1;
	for_each(change, plan->changes, needs.new_backends ? plan->count : 0)
		if (change->after)
			paths_meet_peers(balancer, change->after);
	unanswered_warn(&balancer->survey, plan);
	return 0;
}

static bool has_limit(const struct service *service)
{
	for_each(backend, service->backends, service->backend_count)
		if (backend->options.max_connections)
			return true;
	return false;
}

/* Only the NAT modes see that a backend has answered, and only TCP shows that a client is real. */
static void warn_of_forgery(const struct change *change)
{
	const struct service *before = change->before, *after = change->after;

	if (!after || !has_limit(after) ||
	    (before && has_limit(before) && before->options.mode == after->options.mode))
		return;
	for_each_address(key, after) {
		if (pchlb_mode_is_nat(after->options.mode) && pchlb_has_handshake(key->proto))
			continue;
		warn("forged packets count as connections of %s, so a flood can fill max-connections "
		     "and shut real clients out; that cannot happen with TCP in a NAT mode",
		     service_key_text(key).s);
		return;
	}
}

int services_update(struct balancer *balancer, const struct plan *plan, struct service *renewed,
		    size_t count)
{
	struct parts parts __cleanup(parts_free) = {};

	if (parts_plan(&parts, balancer, plan, renewed, count) ||
	    update(balancer, &parts.plan, parts.renewed, parts.renewed_count))
		return -1;
	for_each(change, plan->changes, plan->count)
		warn_of_forgery(change);
	return 0;
}
