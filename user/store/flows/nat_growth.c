// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>

#include "nat_growth.h"
#include "tables.h"

/* For the few keys that are copied just after the datapath has deleted them. They stay for good. */
#define SPARE_FLOWS 64
/* A packet that has found a translation may still renew it, although it has expired since. */
#define GRACE_TICKS 16

uint32_t nat_growth_limit(const struct balancer *balancer)
{
	return min((uint64_t)held_chunk_size(balancer) * PCHLB_NAT_CHUNKS, PCHLB_MAX_NAT_FLOWS);
}

/* What the datapath has put into @next meanwhile is newer. */
static int copy_keys(const struct tables *tables, uint32_t number, int present, int next)
{
	for (uint32_t reply = 0; reply < PCHLB_DIRECTIONS; reply++) {
		struct pchlb_tuple tuple = tables_nat(tables, number)->tuples[reply];
		uint32_t link;

		if (!bpf_map_lookup_elem(present, &tuple, &link) && link == (number << 1 | reply) &&
		    bpf_map_update_elem(next, &tuple, &link, BPF_NOEXIST) && errno != EEXIST)
			return fail_system("cannot fill the larger index of translations");
	}
	return 0;
}

/* A hash table cannot grow, so a larger one takes over. Each change of a holder waits for packets.
 */
static int replace_index(struct balancer *balancer, uint32_t flows)
{
	struct tables tables __cleanup(tables_close) = {};
	int next __cleanup(close_fd) = held_make(
		HELD_NAT_INDEX, &(struct pchlb_limits){ .nat_flows = flows + SPARE_FLOWS });
	int present __cleanup(close_fd) = -1;

	if (next < 0 || held_find(balancer, HELD_NAT_INDEX, &present) ||
	    tables_open(&tables, balancer, false) ||
	    held_put(balancer, HELD_NAT_INDEX, PCHLB_NEXT_INDEX, next))
		return -1;
	for (uint32_t i = 0; i < tables.nat_count; i++) {
		uint32_t expires = READ_ONCE(tables_nat(&tables, i)->lease.expires);

		if (expires && expires + GRACE_TICKS > tables.clock.ticks &&
		    copy_keys(&tables, i, present, next))
			return -1;
	}
	return held_put(balancer, HELD_NAT_INDEX, PCHLB_PRESENT_INDEX, next);
}

int nat_grow(struct balancer *balancer, uint32_t flows)
{
	struct pchlb_state *state = balancer->state;
	int result;

	/* Sync knows only the present index. This makes it wait for the lock, and then look again.
	 */
	state->changes++;
	if (held_provide_chunks(balancer, flows))
		return -1;
	result = replace_index(balancer, flows);
	bpf_map_delete_elem(maps_fd(&balancer->maps, MAP_NAT_LINKS),
			    &(uint32_t){ PCHLB_NEXT_INDEX });
	if (result)
		return -1;
	state->limits.nat_flows = flows;
	state->nat_size = flows;
	return 0;
}
