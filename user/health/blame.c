// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "blame.h"
#include "sys/neighbour.h"
#include "sys/system.h"

/*
 * The backends come back one by one when a fault ends. So it takes one miss for the attempt during
 * which that happens, and one that has had a sound way throughout.
 */
#define CONVINCING_MISSES 2
/* When a fault ends, each hop on the way may need this long to find its neighbour again. */
#define RECOVERY_MS 4000

void contact_answered(struct contact *contact, const union pchlb_addr *backend, bool passed,
		      struct witnesses *witnesses)
{
	uint64_t now = now_ms();

	if (!contact->way_noted || contact->last_miss || now - contact->way_noted >= MINUTE) {
		*contact = (struct contact){};
		if (way_find(backend, &contact->way))
			contact->way_noted = now;
	}
	witnesses->answered = now;
	if (!contact->way.local)
		witnesses->answered_remotely = now;
	if (passed)
		witnesses->passed = now;
}

void contact_count_clients(struct contact *contact, uint64_t packets)
{
	if (contact->packets_read && packets != contact->packets) {
		contact->last_client = now_ms();
		contact->first_client = contact->first_client ?: contact->last_client;
	}
	contact->packets_read = contact->packets_read ?: now_ms();
	contact->packets = packets;
}

/* Whether it has answered since the miss before, @gap ms ago. It is asked again for the next. */
static bool gateway_answers(const struct path *way, uint64_t gap, uint32_t timeout)
{
	return !pchlb_addr_is_set(&way->gateway) ||
	       neighbour_confirm(way->ifindex, &way->gateway, timeout / 4) ||
	       (gap && neighbour_confirm(way->ifindex, &way->gateway, gap + timeout / 2));
}

/* Notes a miss, and sets contact->fault. Returns false if it is too early to tell. */
static bool examine_way(struct contact *contact, const union pchlb_addr *backend, uint32_t timeout,
			struct path *way)
{
	uint64_t now = now_ms(), gap = contact->last_miss ? now - contact->last_miss : 0;

	contact->last_miss = now;
	contact->first_miss = contact->first_miss ?: now;
	/* A daemon that has just started has had no answer yet, but the backend may have flows. */
	if (!contact->way_noted && way_find(backend, &contact->way))
		contact->way_noted = now;
	contact->fault = way_fault(backend, contact->way_noted ? &contact->way : NULL, way);
	if (contact->fault.s[0] || gateway_answers(way, gap, timeout))
		return true;
	if (gap)
		contact->fault =
			text("the gateway %s has not answered", addr_text(&way->gateway).s);
	return gap;
}

enum blame contact_missed(struct contact *contact, const union pchlb_addr *backend,
			  const struct miss *miss, const struct witnesses *witnesses)
{
	bool others_answer = contact->last_miss && witnesses->answered >= contact->last_miss;
	bool clients_wait =
		witnesses->passed >= contact->last_miss &&
		contact->last_client - contact->first_client >= RECOVERY_MS + miss->timeout;
	bool was_broken = contact->fault.s[0], is_broken, network_works;
	struct path way;

	if (!examine_way(contact, backend, miss->timeout, &way))
		return BLAME_PENDING;
	is_broken = contact->fault.s[0];
	/* A check that needs no reply passes only at its timeout, so misses may come more often. */
	if (others_answer)
		contact->joint_misses++;
	else if (contact->last_miss - witnesses->answered > 2 * (uint64_t)miss->timeout)
		contact->joint_misses = 0;
	if (is_broken)
		contact->last_fault = contact->last_miss;
	if (is_broken && contact->joint_misses < CONVINCING_MISSES)
		return BLAME_HOST;
	if (is_broken)
		return clients_wait && !miss->breaks_if_moved ? BLAME_BACKEND : BLAME_UNCLEAR;
	/* The attempt began before the fault was seen to be over. */
	if (was_broken)
		return BLAME_HOST;
	if (contact->last_fault && contact->last_miss < contact->last_fault + RECOVERY_MS)
		return BLAME_UNCLEAR;
	network_works = way.local || miss->has_connected || clients_wait ||
			witnesses->answered_remotely >= contact->first_miss;
	return network_works && contact->joint_misses >= CONVINCING_MISSES ? BLAME_BACKEND :
									     BLAME_UNCLEAR;
}
