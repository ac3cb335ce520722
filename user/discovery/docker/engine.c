// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * One connection carries the events. Beside it there is one request at a time: for the engine's
 * version, then for the list of containers, and then to inspect each container that is due.
 */
#include <event2/buffer.h>
#include <jansson.h>

#include "engine.h"
#include "loop/http.h"
#include "sys/system.h"

#define RETRY_MS 500
#define GATHER_MS 20 /* for the other events of the same change */
#define SETTLE_MS 250 /* an engine may send the event before its list shows the change */
#define LISTS_AFTER_EVENT 3
#define RELIST_MS (10 * SECOND)
#define PODMAN_RELIST_MS 200 /* it sends no event when a container begins to stop */
#define RECONNECT_MS (5 * SECOND) /* an engine may have its events turned off */
#define REQUEST_TIMEOUT_MS (10 * SECOND)
#define MAX_REPLY (64 << 20)

struct engine {
	struct roster *roster;
	struct engine_version version; /* zero until the engine has told it */
	struct transfer events, request;
	struct evbuffer *lines, *reply; /* of those two */
	int (*on_reply)(struct engine *engine, const char *json, size_t size);
	char inspecting[CONTAINER_ID_SIZE];
	struct event *timer; /* for the next request */
	uint64_t list_at, reconnect_at;
	int lists_owed;
	bool lost;
};

/* Takes @filters over, which may be NULL. */
static void get(struct engine *engine, struct transfer *transfer, const char *path, json_t *filters)
{
	char *json __free = filters ? must_have(json_dumps(filters, JSON_COMPACT)) : NULL;
	char *escaped = must_have(curl.easy_escape(NULL, json ?: "", 0));
	char url[8192];

	snprintf(url, sizeof(url), "http://localhost%s/%s%s",
		 engine->version.minor && !engine->version.is_hidden ?
			 text("/v1.%u", engine->version.minor).s :
			 "",
		 path, escaped);
	curl.free(escaped);
	json_decref(filters);
	transfer_prepare(transfer, url, transfer == &engine->events ? 0 : REQUEST_TIMEOUT_MS);
	curl.easy_setopt(transfer->handle, CURLOPT_UNIX_SOCKET_PATH,
			 engine->roster->service.discover->socket);
	transfer_run(transfer, "");
}

static void set_lost(struct engine *engine, bool lost, const char *why)
{
	const struct service *service = &engine->roster->service;

	if (lost != engine->lost)
		log_line("service %s: %s %s%s%s", service_key_text(&service->key).s,
			 lost ? "keeping the last backends, having lost" : "back in touch with",
			 plain_or_quoted(service->discover->socket).s, lost ? ": " : "", why);
	engine->lost = lost;
}

static void list_soon(struct engine *engine)
{
	uint64_t now = now_ms();

	engine->lists_owed = LISTS_AFTER_EVENT;
	if (engine->list_at <= now + GATHER_MS)
		return;
	engine->list_at = now + GATHER_MS;
	after_ms(engine->timer, GATHER_MS);
}

static bool on_event_data(struct transfer *transfer, const char *data, size_t size)
{
	struct engine *engine = container_of(transfer, struct engine, events);
	char *line;

	if (transfer_status(transfer) != 200 || evbuffer_get_length(engine->lines) > MAX_REPLY ||
	    evbuffer_add(engine->lines, data, size))
		return false;
	while ((line = evbuffer_readln(engine->lines, &size, EVBUFFER_EOL_LF))) {
		struct container_event event =
			container_event_parse(line, size, engine->roster->service.discover->label);

		if (roster_take_event(engine->roster, &event))
			list_soon(engine);
		free(line);
	}
	return true;
}

static void on_events_end(struct transfer *transfer, CURLcode result)
{
	struct engine *engine = container_of(transfer, struct engine, events);

	transfer_stop(transfer);
	evbuffer_drain(engine->lines, evbuffer_get_length(engine->lines));
	if (engine->reconnect_at <= now_ms())
		roster_inspect_all(engine->roster);
	list_soon(engine);
}

/*
 * There is no filter for the label, because the events of a network lack the container's labels.
 * "died" is Podman's name for "die".
 */
static void ask_for_events(struct engine *engine)
{
	get(engine, &engine->events, "events?filters=",
	    json_pack("{s[ss] s[ssssssssss]}", "type", "container", "network", "event", "start",
		      "kill", "die", "died", "stop", "pause", "unpause", "health_status", "connect",
		      "disconnect"));
	engine->reconnect_at = now_ms() + RECONNECT_MS;
	engine->lists_owed = LISTS_AFTER_EVENT;
	engine->list_at = 0;
}

static int on_version(struct engine *engine, const char *json, size_t size)
{
	engine->version = engine_version_parse(json, size);
	engine->reconnect_at = 0;
	roster_inspect_all(engine->roster);
	return 0;
}

static int on_list(struct engine *engine, const char *json, size_t size)
{
	struct listing listing __cleanup(listing_free) = {};

	if (containers_parse(json, size, &engine->roster->service, &listing))
		return -1;
	set_lost(engine, false, "");
	roster_take_listing(engine->roster, &listing);
	return 0;
}

static int on_inspected(struct engine *engine, const char *json, size_t size)
{
	struct inspected inspected = inspected_parse(json, size);

	roster_take_inspected(engine->roster, engine->inspecting, &inspected);
	return 0;
}

static void ask_for_list(struct engine *engine)
{
	bool is_podman = engine->version.is_podman;

	engine->lists_owed -= engine->lists_owed > 0;
	engine->on_reply = on_list;
	/* Until the reply has come, only an event brings the next list forward. */
	engine->list_at = UINT64_MAX;
	/* Podman counts a container that is stopping as not running. */
	get(engine, &engine->request,
	    is_podman ? "containers/json?all=1&filters=" : "containers/json?filters=",
	    json_pack("{s[s]}", "label", engine->roster->service.discover->label));
}

static uint64_t time_between_lists(const struct engine *engine)
{
	if (engine->version.is_podman)
		return PODMAN_RELIST_MS;
	return engine->lists_owed || !engine->events.handle ? SETTLE_MS : RELIST_MS;
}

static void on_timer(int fd, short what, void *data)
{
	struct engine *engine = data;
	const struct container *due = roster_to_inspect(engine->roster);
	uint64_t now = now_ms();

	if (engine->request.handle)
		return;
	if (engine->version.minor && !engine->events.handle && engine->reconnect_at <= now)
		ask_for_events(engine);
	if (!engine->version.minor) {
		engine->on_reply = on_version;
		get(engine, &engine->request, "version", NULL);
	} else if (engine->list_at <= now && !(due && engine->on_reply == on_list)) {
		/* After a list comes an inspection, so that neither kind starves the other. */
		ask_for_list(engine);
	} else if (due) {
		memcpy(engine->inspecting, due->listed.id, sizeof(engine->inspecting));
		engine->on_reply = on_inspected;
		get(engine, &engine->request, text("containers/%s/json", due->listed.id).s, NULL);
	} else {
		/* An inspection may fall due before the next list. */
		after_ms(engine->timer, min(engine->list_at - now, (uint64_t)SECOND));
	}
}

static bool on_reply_data(struct transfer *transfer, const char *data, size_t size)
{
	struct engine *engine = container_of(transfer, struct engine, request);

	return evbuffer_get_length(engine->reply) < MAX_REPLY &&
	       !evbuffer_add(engine->reply, data, size);
}

static int take_reply(struct engine *engine, CURLcode result, long status)
{
	size_t size = evbuffer_get_length(engine->reply);

	if (result)
		return fail("%s", curl.easy_strerror(result));
	if (engine->on_reply == on_inspected && status != 200) {
		/* With 404, the container has gone since it was listed. */
		if (status != 404)
			log_rate_limited("cannot inspect container %.12s: status %ld",
					 engine->inspecting, status);
		roster_inspect_later(engine->roster, engine->inspecting);
		return 0;
	}
	/* A proxy before the socket may allow only the containers and the events. */
	if (status != 200 && engine->on_reply != on_version)
		return fail("status %ld", status);
	return engine->on_reply(engine, (char *)evbuffer_pullup(engine->reply, -1), size);
}

static void on_reply_end(struct transfer *transfer, CURLcode result)
{
	struct engine *engine = container_of(transfer, struct engine, request);
	int error = take_reply(engine, result, transfer_status(transfer));

	evbuffer_drain(engine->reply, evbuffer_get_length(engine->reply));
	transfer_stop(transfer);
	if (error) {
		set_lost(engine, true, failure());
		/* The engine that answers next may be another release. Podman is slow to tell. */
		engine->version = (struct engine_version){};
		engine->list_at = 0;
	} else if (engine->list_at == UINT64_MAX) {
		engine->list_at = now_ms() + time_between_lists(engine);
	}
	after_ms(engine->timer, error ? RETRY_MS : 0);
}

struct engine *engine_watch(struct roster *roster)
{
	struct engine *engine = allocate(1, sizeof(*engine));

	*engine = (struct engine){
		.roster = roster,
		.events = { .on_data = on_event_data, .on_end = on_events_end },
		.request = { .on_data = on_reply_data, .on_end = on_reply_end },
		.lines = must_have(evbuffer_new()),
		.reply = must_have(evbuffer_new()),
		.timer = new_event(-1, 0, on_timer, engine),
	};
	after_ms(engine->timer, 0);
	return engine;
}

void engine_free(struct engine *engine)
{
	transfer_stop(&engine->events);
	transfer_stop(&engine->request);
	evbuffer_free(engine->lines);
	evbuffer_free(engine->reply);
	event_free(engine->timer);
	free(engine);
}
