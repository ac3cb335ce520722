// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <event2/listener.h>

#include "exporter.h"
#include "loop/loop.h"
#include "metrics.h"
#include "sys/system.h"

#define MAX_CONNECTIONS 16
#define MAX_REQUEST 8192
#define REST 4 /* times as long as the last reply took to write */

static struct exporter {
	struct endpoint address;
	struct evhttp *server;
	struct event *timer, *listen_timer;
	struct evconnlistener *listener;
	uint64_t rests_until; /* in milliseconds */
	struct evhttp_request *waiting[MAX_CONNECTIONS];
	size_t waiting_count;
	struct bufferevent *connections[MAX_CONNECTIONS]; /* the latest, open or not */
	size_t accepted;
} self;

/* libevent sends whatever body it is given, also in reply to HEAD. */
static bool wants_body(struct evhttp_request *request)
{
	return evhttp_request_get_command(request) != EVHTTP_REQ_HEAD;
}

static void refuse(struct evhttp_request *request, int status)
{
	if (wants_body(request))
		evhttp_send_error(request, status, NULL);
	else
		evhttp_send_reply(request, status, NULL, NULL);
}

static void on_other_path(struct evhttp_request *request, void *data)
{
	refuse(request, HTTP_NOTFOUND);
}

/* All who wait share one reply. */
static void answer(int fd, short what, void *data)
{
	struct evbuffer *reply = must_have(evbuffer_new());
	uint64_t began = now_ms();
	int failed = metrics_write(reply);

	self.rests_until = now_ms() + REST * (now_ms() - began);
	if (failed)
		log_rate_limited("cannot serve the metrics: %s", failure());
	for_each(request, self.waiting, self.waiting_count) {
		if (failed) {
			refuse(*request, HTTP_SERVUNAVAIL);
			continue;
		}
		evhttp_add_header(evhttp_request_get_output_headers(*request), "Content-Type",
				  "text/plain; version=0.0.4; charset=utf-8");
		if (wants_body(*request))
			evbuffer_add_buffer_reference(evhttp_request_get_output_buffer(*request),
						      reply);
		evhttp_send_reply(*request, HTTP_OK, "OK", NULL);
	}
	self.waiting_count = 0;
	evbuffer_free(reply);
}

static void on_request(struct evhttp_request *request, void *data)
{
	uint64_t now = now_ms();

	if (self.waiting_count == MAX_CONNECTIONS) {
		refuse(request, HTTP_SERVUNAVAIL);
		return;
	}
	if (!self.waiting_count)
		after_ms(self.timer, self.rests_until - min(now, self.rests_until));
	self.waiting[self.waiting_count++] = request;
}

/* libevent notices the end, and frees the rest. */
static void hang_up(struct bufferevent *connection)
{
	if (!connection)
		return;
	shutdown(bufferevent_getfd(connection), SHUT_RDWR);
	bufferevent_decref(connection);
}

/* libevent sets no limit on connections, so each new one takes the place of an old one. */
static struct bufferevent *new_connection(struct event_base *base, void *data)
{
	struct bufferevent **place = &self.connections[self.accepted++ % MAX_CONNECTIONS];

	hang_up(*place);
	*place = must_have(bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE));
	bufferevent_incref(*place);
	bufferevent_setwatermark(*place, EV_READ, 0, 2 * MAX_REQUEST);
	/* In large writes, since a turn of the loop is long when thousands of checks are due. */
	bufferevent_set_max_single_write(*place, 1 << 24);
	return *place;
}

/* The connection stays in the queue, so trying again at once would spin. */
static void on_accept_error(struct evconnlistener *listener, void *data)
{
	log_rate_limited("cannot accept a client of the metrics: %s", strerror(errno));
	evconnlistener_disable(listener);
	after_ms(self.listen_timer, SECOND);
}

static void listen_again(int fd, short what, void *data)
{
	evconnlistener_enable(self.listener);
}

static void stop(void)
{
	if (!self.server)
		return;
	for_each(request, self.waiting, self.waiting_count)
		refuse(*request, HTTP_SERVUNAVAIL);
	evhttp_free(self.server);
	for_each(connection, self.connections, MAX_CONNECTIONS)
		hang_up(*connection);
	event_free(self.timer);
	event_free(self.listen_timer);
	self = (struct exporter){};
}

int exporter_move(const struct endpoint *address)
{
	struct evhttp_bound_socket *bound;

	if (!endpoint_compare(address, &self.address))
		return 0;
	/* First, since the new address may overlap the old. */
	stop();
	if (!address->port)
		return 0;
	self = (struct exporter){ *address, must_have(evhttp_new(loop)),
				  new_event(-1, 0, answer, NULL),
				  new_event(-1, 0, listen_again, NULL) };
	evhttp_set_allowed_methods(self.server, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
	evhttp_set_max_headers_size(self.server, MAX_REQUEST);
	evhttp_set_max_body_size(self.server, 0);
	evhttp_set_timeout(self.server, 30);
	evhttp_set_bevcb(self.server, new_connection, NULL);
	evhttp_set_cb(self.server, "/metrics", on_request, NULL);
	evhttp_set_gencb(self.server, on_other_path, NULL);
	bound = evhttp_bind_socket_with_handle(self.server, addr_text(&address->addr).s,
					       address->port);
	if (bound) {
		self.listener = evhttp_bound_socket_get_listener(bound);
		evconnlistener_set_error_cb(self.listener, on_accept_error);
		return 0;
	}
	set_system_failure("cannot serve the metrics on %s", endpoint_text(address).s);
	stop();
	return -1;
}

struct endpoint exporter_address(void)
{
	return self.address;
}
