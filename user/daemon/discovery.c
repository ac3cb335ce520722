// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* An event says only that something has changed. The list that is then fetched says what. */
#include <event2/buffer.h>
#include <jansson.h>

#include "config/containers.h"
#include "discovery.h"
#include "http.h"
#include "pending.h"

#define RETRY_MS 500
#define SETTLE_MS 250 /* an engine may send the event before its list shows the change */
#define RELIST_MS (10 * SECOND)
#define MAX_LIST (64 << 20)

struct watcher {
	struct service service; /* with no backends */
	struct transfer events, listing;
	struct event *reconnect, *relist;
	struct evbuffer *reply;
	struct endpoints found;
	int lists_owed;
	bool known, lost, wanted;
};

static struct watcher **watchers;
static size_t watcher_count;

static void request(struct watcher *watcher, struct transfer *transfer, const char *path,
		    json_t *filters, uint32_t timeout)
{
	char *json __free = must_have(json_dumps(filters, JSON_COMPACT));
	char *escaped = must_have(curl.easy_escape(NULL, json, 0));
	char url[8192];

	snprintf(url, sizeof(url), "http://localhost/%s?filters=%s", path, escaped);
	curl.free(escaped);
	json_decref(filters);
	transfer_prepare(transfer, url, timeout);
	curl.easy_setopt(transfer->handle, CURLOPT_UNIX_SOCKET_PATH,
			 watcher->service.discover->socket);
	transfer_run(transfer);
}

static void set_lost(struct watcher *watcher, bool lost, const char *why)
{
	if (lost != watcher->lost)
		log_line("service %s: %s %s%s%s", service_key_text(&watcher->service.key).s,
			 lost ? "keeping the last backends, having lost" : "back in touch with",
			 plain_or_quoted(watcher->service.discover->socket).s, lost ? ": " : "",
			 why);
	watcher->lost = lost;
}

static bool on_list_data(struct transfer *transfer, const char *data, size_t size)
{
	struct watcher *watcher = container_of(transfer, struct watcher, listing);

	return evbuffer_get_length(watcher->reply) < MAX_LIST &&
	       !evbuffer_add(watcher->reply, data, size);
}

static void on_list(struct transfer *transfer, CURLcode result)
{
	struct watcher *watcher = container_of(transfer, struct watcher, listing);
	size_t size = evbuffer_get_length(watcher->reply);
	long status = transfer_status(transfer);
	struct endpoints found = {};

	if (result || status != 200) {
		set_lost(watcher, true,
			 result ? curl.easy_strerror(result) : text("status %ld", status).s);
	} else if (containers_parse((char *)evbuffer_pullup(watcher->reply, -1), size,
				    &watcher->service, &found)) {
		set_lost(watcher, true, failure());
	} else {
		set_lost(watcher, false, "");
		endpoints_free(&watcher->found);
		watcher->found = found;
		watcher->known = true;
		pending_raise();
	}
	evbuffer_drain(watcher->reply, size);
	transfer_stop(transfer);
	after_ms(watcher->relist, watcher->lost	      ? RETRY_MS :
				  watcher->lists_owed ? SETTLE_MS :
							RELIST_MS);
}

static void on_relist(int fd, short what, void *data)
{
	struct watcher *watcher = data;

	if (watcher->listing.handle)
		return;
	watcher->lists_owed -= watcher->lists_owed > 0;
	request(watcher, &watcher->listing, "containers/json",
		json_pack("{s[s]}", "label", watcher->service.discover->label), 10 * SECOND);
}

static void list_soon(struct watcher *watcher)
{
	watcher->lists_owed = 3;
	after_ms(watcher->relist, 0);
}

static bool on_event(struct transfer *transfer, const char *data, size_t size)
{
	list_soon(container_of(transfer, struct watcher, events));
	return true;
}

static void on_events_end(struct transfer *transfer, CURLcode result)
{
	transfer_stop(transfer);
	after_ms(container_of(transfer, struct watcher, events)->reconnect, RETRY_MS);
}

static void on_reconnect(int fd, short what, void *data)
{
	struct watcher *watcher = data;

	request(watcher, &watcher->events, "events",
		json_pack("{s[s] s[s]}", "type", "container", "label",
			  watcher->service.discover->label),
		0);
	list_soon(watcher);
}

static struct watcher *watcher_new(const struct service *service)
{
	struct watcher *watcher = allocate(1, sizeof(*watcher));

	*watcher = (struct watcher){
		.service = { service->key, service->options,
			     .discover = duplicate(service->discover, 1, sizeof(struct discover)) },
		.events = { .on_data = on_event, .on_end = on_events_end },
		.listing = { .on_data = on_list_data, .on_end = on_list },
		.reconnect = new_event(-1, 0, on_reconnect, watcher),
		.relist = new_event(-1, 0, on_relist, watcher),
		.reply = must_have(evbuffer_new()),
	};
	after_ms(watcher->reconnect, 0);
	return *append(watchers, watcher_count) = watcher;
}

static void watcher_free(struct watcher *watcher)
{
	transfer_stop(&watcher->events);
	transfer_stop(&watcher->listing);
	event_free(watcher->reconnect);
	event_free(watcher->relist);
	evbuffer_free(watcher->reply);
	endpoints_free(&watcher->found);
	service_free(&watcher->service);
	free(watcher);
}

static struct watcher *find(const struct service *service)
{
	if (!service->discover)
		return NULL;
	for_each(watcher, watchers, watcher_count)
		if (!service_key_compare(&(*watcher)->service.key, &service->key) &&
		    (*watcher)->service.options.mode == service->options.mode &&
		    !memcmp((*watcher)->service.discover, service->discover,
			    sizeof(struct discover)))
			return *watcher;
	return NULL;
}

void discovery_follow(const struct services *services)
{
	size_t kept = 0;

	for_each(service, services->items, services->count)
		if (service->discover)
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

void discovery_report(struct service *service)
{
	const struct watcher *watcher = find(service);
	struct service old = *service;

	if (!watcher || !watcher->known)
		return;
	service->backends = NULL;
	service->backend_count = 0;
	for_each(at, watcher->found.items, watcher->found.count) {
		const struct backend *known = service_backend(&old, at);
		struct backend backend = known ? *known : backend_default();

		backend.at = *at;
		*append(service->backends, service->backend_count) = backend;
	}
	free(old.backends);
}

void discovery_stop(void)
{
	discovery_follow(&(struct services){});
	free(watchers);
	watchers = NULL;
}
