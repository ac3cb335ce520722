// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "copy.h"

struct copying {
	struct tables old, new;
	const uint32_t *owners;
};

/* The flows that matter most come first, and a table of the old size has room for all in place. */
enum pass {
	LIVE_IN_FIRST_BUCKET,
	LIVE,
	EXPIRED, /* but closed, so they may still route */
};

static void copying_close(struct copying *copying)
{
	tables_close(&copying->old);
	tables_close(&copying->new);
}

/* Gives the lease its new owner. False if it has none, or no longer routes. */
static bool translate(const struct copying *copying, union pchlb_lease *lease)
{
	uint32_t owner = pchlb_may_route(*lease, copying->old.clock.ticks) ?
				 copying->owners[tables_owner_id(&copying->old, *lease)] :
				 0;

	lease->owner = (lease->owner & ~PCHLB_OWNER_MASK) | owner;
	return owner;
}

/* Of two leases of one flow. A flow that has closed stays so, though that lease is the shorter. */
static bool is_later(union pchlb_lease a, union pchlb_lease b)
{
	return pchlb_is_closed(a) == pchlb_is_closed(b) ? a.expires > b.expires :
							  pchlb_is_closed(a);
}

/* Keeps a newer lease, and evicts no entry that has not expired. NULL if there is no room. */
static struct pchlb_flow *insert_entry(struct tables *tables, enum pchlb_flow_table table,
				       struct pchlb_flow flow, enum pass pass)
{
	struct pchlb_buckets_view buckets =
		tables_buckets(tables, table, flow.tag, pchlb_is_handshake(flow.lease));
	struct pchlb_flow *entry = buckets_find(&buckets, flow.tag);
	union pchlb_lease old = entry ? pchlb_own_lease(entry, flow.tag) : (union pchlb_lease){};
	int place;

	if (entry && old.expires > buckets.now) {
		if (pass != EXPIRED && is_later(flow.lease, old))
			pchlb_replace_lease(entry, flow.tag, old, flow.lease);
		return entry;
	}
	/* It may be closed and still route, and would then hide the new one. */
	if (entry && old.both)
		pchlb_forget_entry(entry);
	buckets.first_only = pass == LIVE_IN_FIRST_BUCKET;
	buckets.spares_routing = pass == EXPIRED;
	buckets.highest_cost = buckets.now;
	place = pchlb_claim(&buckets, flow.tag, flow.lease, 0);
	return place < 0 ? NULL : pchlb_entry_at(&buckets, place);
}

/* Returns how many entries found no room. */
static size_t copy_entries(struct copying *copying, enum pchlb_flow_table table, enum pass pass)
{
	const struct flow_table *from = &copying->old.of[table];
	const struct flow_table *to = &copying->new.of[present_table(table)];
	size_t lost = 0;

	for (size_t i = 0; to->flows && to->map_id != from->map_id && i < from->count; i++) {
		struct pchlb_flow flow = tables_entry(&copying->old, table, i), *copy;

		if ((flow.lease.expires <= copying->old.clock.ticks) != (pass == EXPIRED) ||
		    !translate(copying, &flow.lease))
			continue;
		copy = insert_entry(&copying->new, present_table(table), flow, pass);
		lost += !copy;
		if (copy && from->clients6 && to->clients6)
			to->clients6[copy - to->flows] = from->clients6[i];
		if (copy && from->vips && to->vips)
			to->vips[copy - to->flows] = from->vips[i];
	}
	return lost;
}

static void copy_syn(struct tables *tables, struct pchlb_flow syn)
{
	struct pchlb_flow *line =
		&tables->syns[(syn.tag >> 32) % PCHLB_SYN_LINES * PCHLB_LINE_FLOWS];
	struct pchlb_flow *oldest = line;

	for_each(entry, line, PCHLB_LINE_FLOWS) {
		if (pchlb_read_syn(entry).tag >> 32 == syn.tag >> 32) {
			oldest = entry;
			break;
		}
		if (entry->lease.expires < oldest->lease.expires)
			oldest = entry;
	}
	if (syn.lease.expires > oldest->lease.expires)
		*oldest = (struct pchlb_flow){ pchlb_seal(syn.tag, syn.lease), syn.lease };
}

int tables_copy(const struct balancer *from, struct balancer *to, const uint32_t *owners,
		size_t *lost)
{
	struct copying copying __cleanup(copying_close) = { .owners = owners };

	if (tables_open(&copying.old, from, false) || tables_open(&copying.new, to, true))
		return -1;
	*lost = 0;
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++) {
		if (copy_entries(&copying, table, LIVE_IN_FIRST_BUCKET))
			*lost += copy_entries(&copying, table, LIVE);
	}
	for (int table = 0; table < PCHLB_FLOW_TABLES; table++)
		copy_entries(&copying, table, EXPIRED);
	if (maps_find(&to->maps, MAP_SYNS)->info.id == maps_find(&from->maps, MAP_SYNS)->info.id)
		return 0;
	for (size_t i = 0; i < PCHLB_SYNS; i++) {
		struct pchlb_flow syn = tables_syn(&copying.old, i);

		if (translate(&copying, &syn.lease))
			copy_syn(&copying.new, syn);
	}
	return 0;
}
