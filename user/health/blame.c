// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <net/if.h>

#include "blame.h"
#include "sys/neighbour.h"
#include "sys/netlink.h"
#include "sys/system.h"

/* One for the attempt during which a fault ends, and one that has a sound way throughout. */
#define DOUBTS 2

static void on_link(const struct nlmsghdr *reply, void *running)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(reply);

	*(bool *)running = link->ifi_flags & IFF_RUNNING;
}

static bool has_carrier(uint32_t ifindex)
{
	struct request request;
	struct ifinfomsg *link = request_start(&request, RTM_GETLINK, 0, sizeof(*link));
	bool running = false;

	link->ifi_index = (int)ifindex;
	request_send(&request, on_link, &running);
	return running;
}

/* As when its route is lost, and the default route leads elsewhere. */
static bool has_changed(const struct contact *contact, const struct path *way)
{
	return contact->way_noted && (way->ifindex != contact->way.ifindex ||
				      addr_compare(&way->gateway, &contact->way.gateway) ||
				      addr_compare(&way->source, &contact->way.source));
}

/* The text is empty if the way is sound as far as it lies within this host. */
static struct text find_fault(const struct contact *contact, const union pchlb_addr *backend,
			      struct path *way)
{
	char name[IF_NAMESIZE];

	if (!route_get(backend, way))
		return text("this host has no route");
	if (way->local)
		return (struct text){};
	if (!has_carrier(way->ifindex))
		return text("%s has no carrier", if_indextoname(way->ifindex, name) ?: "the link");
	if (!path_has_source(way))
		return text("this host has no address to send from");
	if (has_changed(contact, way))
		return text("this host's route or address has changed since it last answered");
	return (struct text){};
}

void contact_answered(struct contact *contact, const union pchlb_addr *backend)
{
	uint64_t now = now_ms();

	if (contact->way_noted && !contact->last_miss && now - contact->way_noted < MINUTE)
		return;
	*contact = (struct contact){};
	if (route_get(backend, &contact->way))
		contact->way_noted = now;
}

/* Whether it has answered since the first miss, or just before. */
static bool gateway_answers(const struct contact *contact, const struct path *way, uint32_t timeout)
{
	return !pchlb_addr_is_set(&way->gateway) ||
	       neighbour_confirm(way->ifindex, &way->gateway,
				 contact->last_miss - contact->first_miss + timeout / 4);
}

enum blame contact_missed(struct contact *contact, const union pchlb_addr *backend,
			  uint32_t timeout, uint64_t service_heard, struct text *why)
{
	bool is_first = !contact->last_miss;
	bool others_answer = !is_first && service_heard >= contact->last_miss;
	/* Once is not enough, since the backends come back one by one when a fault ends. */
	bool others_stand_in = others_answer && contact->others_answered;
	struct text earlier = contact->fault;
	struct path way;

	contact->others_answered = others_answer;
	contact->last_miss = now_ms();
	contact->first_miss = contact->first_miss ?: contact->last_miss;
	contact->doubts = others_answer ? contact->doubts - !!contact->doubts : DOUBTS;
	contact->fault = find_fault(contact, backend, &way);
	if (!contact->fault.s[0] && !gateway_answers(contact, &way, timeout)) {
		if (is_first)
			return BLAME_PENDING;
		contact->fault = text("the gateway %s has not answered", addr_text(&way.gateway).s);
	}
	if (contact->fault.s[0]) {
		contact->doubts = DOUBTS;
		*why = contact->fault;
		return others_stand_in ? BLAME_UNCLEAR : BLAME_HOST;
	}
	/* The attempt began before the fault was seen to be over. */
	if (earlier.s[0]) {
		*why = earlier;
		return BLAME_HOST;
	}
	return contact->doubts ? BLAME_UNCLEAR : BLAME_BACKEND;
}
