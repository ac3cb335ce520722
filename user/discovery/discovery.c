// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/update.h"
#include "discovery.h"
#include "discovery/docker/engine.h"
#include "loop/interfaces.h"
#include "loop/pending.h"
#include "model/placement/slots.h"
#include "model/service/addresses.h"
#include "model/service/validate.h"
#include "sys/netlink.h"
#include "sys/route.h"

/* A write is repeated this often, since a limit may have been raised, or a backend edited. */
#define REWRITE_MS (10 * SECOND)

struct watcher {
	struct roster roster;
	struct engine *engine;
	struct event *rewrite;
	bool wanted;
};

static struct watcher **watchers;
static size_t watcher_count;

static void on_rewrite(int fd, short what, void *data)
{
	pending_raise();
}

static struct watcher *watcher_new(const struct service *service)
{
	struct watcher *watcher = allocate(1, sizeof(*watcher));

	watcher->roster.service = service_copy(service);
	watcher->engine = engine_watch(&watcher->roster);
	watcher->rewrite = new_event(-1, 0, on_rewrite, NULL);
	return *append(watchers, watcher_count) = watcher;
}

static void watcher_free(struct watcher *watcher)
{
	engine_free(watcher->engine);
	event_free(watcher->rewrite);
	roster_free(&watcher->roster);
	free(watcher);
}

static struct watcher *find(const struct service *service)
{
	if (!service->discover)
		return NULL;
	for_each(watcher, watchers, watcher_count) {
		const struct service *watched = &(*watcher)->roster.service;

		if (!service_key_compare(&watched->key, &service->key) &&
		    watched->options.mode == service->options.mode &&
		    !memcmp(watched->discover, service->discover, sizeof(struct discover)))
			return *watcher;
	}
	return NULL;
}

void discovery_follow(const struct services *services)
{
	size_t kept = 0;

	for_each(service, services->items, services->count)
		if (service->discover && !service_follows_lead(service))
			(find(service) ?: watcher_new(service))->wanted = true;
	for_each(slot, watchers, watcher_count) {
		struct watcher *watcher = *slot;

		if (!watcher->wanted) {
			watcher_free(watcher);
			continue;
		}
		watcher->wanted = false;
		watchers[kept++] = watcher;
	}
	watcher_count = kept;
}

int discovery_configure(struct balancer *balancer, struct config *config)
{
	discovery_follow(&config->services);
	/* A saved file lists containers as they were then. */
	pending_raise();
	return 0;
}

/* In the NAT modes, the balancer has to see the replies. */
static void attach_bridges(struct balancer *balancer, const struct roster *roster)
{
	if (!pchlb_mode_is_nat(roster->service.options.mode))
		return;
	for_each(container, roster->items, roster->count) {
		const union pchlb_addr *addr = &(*container)->at.addr;
		const struct link *link;
		struct path path;

		if (!pchlb_addr_is_set(addr) || route_get(addr, &path) != RTN_UNICAST ||
		    pchlb_addr_is_set(&path.gateway))
			continue;
		link = link_by_index(&balancer->survey.links, path.ifindex);
		if (link && link_is(link, "bridge"))
			interfaces_attach_new(balancer, link, HOOK_AUTO);
	}
}

static int write_service(struct balancer *balancer, struct watcher *watcher,
			 const struct service *before, bool may_grow)
{
	struct service after __cleanup(service_free) = service_copy(before);
	struct plan plan __cleanup(plan_free) = {};
	bool waiting = roster_report(&watcher->roster, &after, may_grow);

	after_ms(watcher->rewrite, REWRITE_MS);
	if (service_check(&after))
		return -1;
	slots_place(&after, before);
	plan_add(&plan, before, &after);
	if (plan.count && services_update(balancer, &plan, NULL, 0))
		return -1;
	if (waiting)
		after_ms(watcher->rewrite, 0);
	return 0;
}

void discovery_write(struct balancer *balancer)
{
	struct services services __cleanup(services_free) = {};

	if (!watcher_count)
		return;
	services = store_read_joined(balancer);
	for_each(service, services.items, services.count) {
		struct watcher *watcher = find(service);
		struct text name;

		if (!watcher)
			continue;
		attach_bridges(balancer, &watcher->roster);
		if (!write_service(balancer, watcher, service, true))
			continue;
		name = service_key_text(&service->key);
		log_rate_limited("service %s: no container can join: %s", name.s, failure());
		/* Those that stop must still drain and leave, which may also make room. */
		if (write_service(balancer, watcher, service, false))
			log_rate_limited("service %s: %s", name.s, failure());
	}
}

void discovery_stop(void)
{
	discovery_follow(&(struct services){});
	free(watchers);
	watchers = NULL;
}
