// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "abi/nat.h"
#include "reconcile.h"
#include "store/counters.h"
#include "store/flows.h"
#include "store/ids.h"
#include "store/store.h"
#include "store/trace.h"
#include "sys/sysctl.h"
#include "upgrade.h"

/* Whether everything can keep its id, which NAT's translations refer to. */
static bool ids_fit(const struct services *services, const struct pchlb_limits *limits)
{
	uint32_t highest = 0;

	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			highest = max(highest, backend->handle.id);
	return highest < PCHLB_IDS(limits->backends);
}

int upgrade_check(const struct balancer *balancer, const struct pchlb_limits *limits)
{
	struct usage usage = store_usage(balancer);
	struct services services __cleanup(services_free) = {};
	struct known_flows flows __cleanup(known_flows_free) = {};

	if (check_usage(&usage, limits))
		return -1;
	if (!balancer->state->nat_size)
		return 0;
	services = store_read_all(balancer);
	if (limits->nat_flows == balancer->state->nat_size && ids_fit(&services, limits))
		return 0;
	if (flows_read(balancer, &services, &flows))
		return -1;
	for_each(flow, flows.items, flows.count)
		if (pchlb_mode_is_nat(flow->service->options.mode) &&
		    flow->state == PCHLB_FLOW_ESTABLISHED)
			return fail(
				"open NAT flows would not survive another --max-nat-flows, or so low a "
				"--max-backends; drain the NAT services first");
	return 0;
}

struct swap {
	struct attachment attachment;
	int old_fd, new_fd;
};

/* An attachment whose program is now @fd. */
static struct attachment holding(struct attachment attachment, int fd)
{
	struct bpf_prog_info info = {};
	__u32 len = sizeof(info);

	bpf_obj_get_info_by_fd(fd, &info, &len);
	attachment.program = info.id;
	return attachment;
}

static int swap_all(const struct swap *swaps, size_t count)
{
	for (size_t done = 0; done < count; done++) {
		struct text cause;

		if (!hook_replace(&swaps[done].attachment, swaps[done].new_fd))
			continue;
		cause = text("%s", failure());
		for_each(swap, swaps, done) {
			struct attachment swapped = holding(swap->attachment, swap->new_fd);

			if (hook_replace(&swapped, swap->old_fd))
				warn("%s", failure());
		}
		return fail("%s", cause.s);
	}
	return 0;
}

/* All are loaded before any is swapped in, so a kernel that rejects one leaves all as they are. */
static int replace_programs(const struct survey *survey, struct maps *maps,
			    const struct map_size *sizes)
{
	struct swap *swaps __free = NULL;
	size_t count = 0;
	int result = 0;

	/* Backwards, so that each punt handler goes before the XDP program that calls on it. */
	for (size_t i = survey->count; i-- > 0;) {
		const struct attachment *attachment = &survey->items[i];
		struct swap swap = { *attachment };

		if (attachment->role == ROLE_AGENT || result)
			continue;
		swap.old_fd = bpf_prog_get_fd_by_id(attachment->program);
		swap.new_fd = program_load(attachment->role, attachment->hook, maps, sizes);
		result = min(swap.new_fd, 0);
		*append(swaps, count) = swap;
	}
	if (!result)
		result = swap_all(swaps, count);
	for_each(swap, swaps, count)
		close_fd(&swap->old_fd);
	return result;
}

static int resize_nat(struct balancer *balancer, uint32_t size)
{
	static const char *const own[] = { MAP_NAT, MAP_NAT_INDEX, NULL };
	const struct map_size sizes[] = { { MAP_NAT, size }, { MAP_NAT_INDEX, 2 * size }, {} };
	struct maps maps __cleanup(maps_close) = {}, old = balancer->maps;

	if (maps_share_except(&maps, &old, own) ||
	    replace_programs(&balancer->survey, &maps, sizes))
		return -1;
	balancer->maps = maps;
	maps = old;
	balancer->state->nat_size = size;
	return survey_take(&balancer->survey);
}

/* With too few ports left, NAT shares the host's range and relies on its check for sockets. */
static void note_host_ports(struct pchlb_state *state)
{
	long first, last;

	sysctl_read_pair("ipv4/ip_local_port_range", &first, &last);
	first = max(first, PCHLB_FIRST_NAT_PORT);
	if (last < first || last - first > UINT16_MAX - 2 * PCHLB_FIRST_NAT_PORT)
		first = last = 0;
	state->host_port_min = first;
	state->host_port_max = last;
}

int upgrade_for_nat(struct balancer *balancer)
{
	note_host_ports(balancer->state);
	return balancer->state->nat_size ? 0 :
					   resize_nat(balancer, balancer->state->limits.nat_flows);
}

/* Moving to maps of other sizes. */
struct move {
	const struct balancer *from;
	struct balancer *to;
	struct services old, new;
	uint32_t *owners; /* new ones, by old id */
	size_t lost;
};

static void move_free(struct move *move)
{
	services_free(&move->old);
	services_free(&move->new);
	free(move->owners);
}

static int commit_all(struct move *move, bool again)
{
	struct plan plan __cleanup(plan_free) = {};

	for_each(service, move->new.items, move->new.count)
		*append(plan.changes, plan.count) =
			(struct change){ again ? service : NULL, service };
	return store_commit(move->to, &plan);
}

/* The new counters started at 0, so a base below 0 carries the old count over. */
static int carry(struct traffic_reader *reader, const struct handle *old, struct handle *new)
{
	struct pchlb_traffic traffic;

	if (traffic_read(reader, old, &traffic))
		return -1;
	new->base = (struct pchlb_traffic){ -traffic.packets, -traffic.bytes };
	return 0;
}

static void inherit_route(struct pchlb_backend *new, const struct pchlb_backend *old)
{
	if (new->route.ifindex)
		return;
	new->flags = old->flags;
	new->confirmed = old->confirmed;
	new->route = old->route;
}

static int catch_up(struct move *move)
{
	struct traffic_reader reader = traffic_reader(move->from);

	for (size_t i = 0; i < move->old.count; i++) {
		struct service *old = &move->old.items[i], *new = &move->new.items[i];

		for (uint32_t j = 0; j < old->backend_count; j++) {
			struct handle *from = &old->backends[j].handle,
				      *to = &new->backends[j].handle;

			if (carry(&reader, from, to))
				return -1;
			move->owners[from->id] = pchlb_owner(to->id, to->member);
			inherit_route(&move->to->backends[to->id], &move->from->backends[from->id]);
		}
	}
	if (commit_all(move, true))
		return -1;
	return flows_copy(move->from, move->to, move->owners, &move->lost);
}

static void forget_ids(struct services *services)
{
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			backend->handle = (struct handle){};
}

static int resize(struct balancer *balancer, const struct pchlb_limits *limits)
{
	BALANCER(resized);
	struct move move __cleanup(move_free) = {
		balancer,
		&resized,
		store_read_all(balancer),
		store_read_all(balancer),
		allocate(balancer_ids(balancer), sizeof(uint32_t)),
	};

	if (balancer_create_like(&resized, balancer, limits))
		return -1;
	if (ids_fit(&move.old, limits))
		ids_copy(&resized, balancer);
	else
		forget_ids(&move.new);
	/* The new punt handlers cannot hear the old XDP programs call, so they start awake. */
	resized.state->punt_until = UINT64_MAX;
	if (commit_all(&move, false) || catch_up(&move) ||
	    replace_programs(&balancer->survey, &resized.maps, NULL))
		return -1;
	/* Once more, for what the old programs did until their last packet. */
	if (wait_for_packets() || catch_up(&move))
		warn("the new programs run, but lack the old ones' last flows and counts: %s",
		     failure());
	__sync_val_compare_and_swap(&resized.state->punt_until, UINT64_MAX,
				    balancer->state->punt_until);
	trace_evict(balancer);
	if (move.lost)
		warn("%zu flows found no room in the new table, and go by the hash", move.lost);
	return 0;
}

int balancer_upgrade(struct balancer *balancer, const struct pchlb_limits *limits)
{
	if (reconcile(balancer))
		return -1;
	if (balancer->state->nat_size && balancer->state->nat_size != limits->nat_flows &&
	    resize_nat(balancer, limits->nat_flows))
		return -1;
	if (memcmp(limits, &balancer->state->limits, sizeof(*limits)) != 0)
		return resize(balancer, limits);
	return replace_programs(&balancer->survey, &balancer->maps, NULL);
}
