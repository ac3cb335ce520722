// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <signal.h>
#include <unistd.h>

#include "loop/pending.h"
#include "roster.h"
#include "sys/system.h"

#define CONNECT_TIMEOUT_MS 1000
/* A container is tried often while it is likely to be starting. After that, the log names it. */
#define STARTING_MS (10 * SECOND)
#define RETRY_STARTING_MS 100
#define RETRY_LATER_MS 1000
/* No event says that a container has ignored the signal to stop. */
#define LONGEST_STOP_MS (5 * MINUTE)
/* Podman's list lacks the health, and its events can be turned off. */
#define INSPECT_HEALTH_MS (5 * SECOND)
#define NEVER UINT64_MAX

static void log_container(const struct container *container, const char *what)
{
	log_line("service %s: container %s is left out: %s",
		 service_key_text(&container->roster->service.key).s,
		 plain_or_quoted(container->listed.name).s, what);
}

/* With no port if a connection would prove nothing: outside NAT, a server may have only the VIP. */
static struct endpoint where_to_connect(const struct container *container)
{
	const struct service *service = &container->roster->service;
	struct endpoint at = container->at;

	if (service->key.proto != IPPROTO_TCP || !pchlb_mode_is_nat(service->options.mode))
		at.port = 0;
	else if (!at.port && service->key.port_min == service->key.port_max)
		at.port = service->key.port_min;
	return at;
}

static void on_attempt_due(int fd, short what, void *data);

static void end_attempt(struct container *container, int error)
{
	bool is_starting = now_ms() < container->found_at + STARTING_MS;
	struct endpoint at = where_to_connect(container);

	close_event(&container->attempt);
	if (!error || !container->refused)
		pending_raise();
	container->accepts = !error;
	container->refused = error;
	if (!error)
		return;
	if (!is_starting && !container->explained) {
		log_container(
			container,
			text("cannot connect to %s: %s", endpoint_text(&at).s, strerror(error)).s);
		container->explained = true;
	}
	container->attempt = new_event(-1, 0, on_attempt_due, container);
	after_ms(container->attempt, is_starting ? RETRY_STARTING_MS : RETRY_LATER_MS);
}

static void on_connected(int fd, short what, void *data)
{
	int error = ETIMEDOUT;

	if (what & EV_WRITE)
		getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){ sizeof(error) });
	end_attempt(data, error);
}

static void on_attempt_due(int unused, short what, void *data)
{
	struct container *container = data;
	struct endpoint at = where_to_connect(container);
	struct sockaddr_storage address;
	socklen_t length = endpoint_sockaddr(&at, &address);
	int fd;

	close_event(&container->attempt);
	if (!at.port) {
		end_attempt(container, 0);
		return;
	}
	fd = socket(address.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || (connect(fd, (struct sockaddr *)&address, length) && errno != EINPROGRESS)) {
		end_attempt(container, errno);
		close_fd(&fd);
		return;
	}
	container->attempt = new_event(fd, EV_WRITE, on_connected, container);
	after_ms(container->attempt, CONNECT_TIMEOUT_MS);
}

/* For a new process or a new address. */
static void start_afresh(struct container *container)
{
	close_event(&container->attempt);
	container->accepts = container->refused = container->explained = false;
	container->is_new = container->roster->known;
	container->found_at = now_ms();
	if (pchlb_addr_is_set(&container->at.addr))
		on_attempt_due(-1, 0, container);
}

/* The one in use, if the container still has it, so that joining a network moves no flow. */
static struct endpoint choose_endpoint(const struct container *container)
{
	const struct listed *listed = &container->listed;
	const struct roster *roster = container->roster;

	for_each(addr, listed->addresses, listed->address_count) {
		struct endpoint at = { *addr, listed->port };

		if (!endpoint_compare(&at, &container->at) ||
		    (!roster->known && service_backend(&roster->service, &at)))
			return at;
	}
	return (struct endpoint){ listed->addresses[0], listed->port };
}

static void update(struct container *container, const struct listed *listed)
{
	struct endpoint at;

	/* NOLINTNEXTLINE(*-suspicious-memory-comparison,cert-*): its unused bytes are 0 */
	if (!memcmp(&container->listed, listed, sizeof(*listed)))
		return;
	memcpy(&container->listed, listed, sizeof(*listed));
	pending_raise();
	if (listed->problem.s[0] && listed->is_running)
		log_container(container, listed->problem.s);
	at = choose_endpoint(container);
	/* Podman lists no address for a container that is stopping, though it still has one. */
	if (!endpoint_compare(&at, &container->at) || (listed->problem.s[0] && !listed->is_running))
		return;
	container->at = at;
	start_afresh(container);
}

static int compare_id(const void *id, const void *slot)
{
	return strcmp(id, (*(struct container *const *)slot)->listed.id);
}

static struct container *find(const struct roster *roster, const char *id)
{
	struct container **slot =
		search(id, roster->items, roster->count, sizeof(void *), compare_id);

	return slot ? *slot : NULL;
}

static void container_free(struct container *container)
{
	close_event(&container->attempt);
	free(container);
}

void roster_take_listing(struct roster *roster, const struct listing *listing)
{
	struct container **items = NULL;
	struct roster old = *roster;
	size_t count = 0;

	for_each(listed, listing->items, listing->count) {
		struct container *container = find(roster, listed->id);

		if (!container)
			container = allocate(1, sizeof(*container));
		container->roster = roster;
		update(container, listed);
		*append(items, count) = container;
	}
	roster->items = items;
	roster->count = count;
	roster->known = true;
	if (!old.known || old.count != count)
		pending_raise();
	for_each(container, old.items, old.count)
		if (!find(roster, (*container)->listed.id))
			container_free(*container);
	free(old.items);
}

void roster_take_inspected(struct roster *roster, const char *id, const struct inspected *now)
{
	struct container *container = find(roster, id);
	bool has_restarted;

	if (!container)
		return;
	has_restarted =
		container->was_inspected && strcmp(container->inspected.started, now->started) != 0;
	if (has_restarted) {
		container->stopping_until = 0;
		start_afresh(container);
	}
	if (has_restarted || !container->was_inspected ||
	    container->inspected.health != now->health)
		pending_raise();
	container->inspected = *now;
	container->was_inspected = true;
	container->inspect_at =
		now->health && !container->listed.health ? now_ms() + INSPECT_HEALTH_MS : NEVER;
}

/* Docker sends the same event for a signal that only makes a server reload, like SIGHUP. */
static bool is_stop_signal(const struct container *container, int signal)
{
	return signal == SIGTERM || signal == SIGKILL ||
	       (signal && signal == container->inspected.stop_signal);
}

bool roster_take_event(struct roster *roster, const struct container_event *event)
{
	struct container *container = find(roster, event->id);

	if (!container)
		return event->has_label || !event->id[0];
	container->inspect_at = 0;
	if (event->kind == EVENT_EXIT ||
	    (event->kind == EVENT_SIGNAL && is_stop_signal(container, event->signal))) {
		container->stopping_until = now_ms() + LONGEST_STOP_MS;
		pending_raise();
	} else if (event->kind == EVENT_START && container->stopping_until) {
		container->stopping_until = 0;
		container->was_inspected = false;
		start_afresh(container);
	}
	return true;
}

const struct container *roster_to_inspect(const struct roster *roster)
{
	uint64_t now = now_ms();

	for_each(container, roster->items, roster->count)
		if ((*container)->inspect_at <= now)
			return *container;
	return NULL;
}

void roster_inspect_later(struct roster *roster, const char *id)
{
	struct container *container = find(roster, id);

	if (container)
		container->inspect_at = now_ms() + RETRY_LATER_MS;
}

void roster_inspect_all(struct roster *roster)
{
	for_each(container, roster->items, roster->count)
		(*container)->inspect_at = 0;
}

enum readiness {
	READY,
	NOT_READY,
	NOT_KNOWN_YET,
};

/* The containers of a pod have one address, and nothing tells which of them serves it. */
static bool has_unhealthy_container(const struct roster *roster, const struct endpoint *at)
{
	for_each(slot, roster->items, roster->count) {
		const struct container *container = *slot;

		if ((container->listed.health ?: container->inspected.health) == HEALTH_BAD &&
		    container->listed.is_running && !endpoint_compare(&container->at, at))
			return true;
	}
	return false;
}

static enum readiness readiness_of(const struct container *container)
{
	if (!container->listed.is_running || container->stopping_until > now_ms() ||
	    has_unhealthy_container(container->roster, &container->at) || container->refused)
		return NOT_READY;
	return container->was_inspected && container->accepts ? READY : NOT_KNOWN_YET;
}

static struct backend backend_of(const struct container *container, const struct backend *old,
				 bool may_grow)
{
	struct backend backend = old ? *old : backend_default();
	enum readiness readiness = readiness_of(container);
	const struct listed *listed = &container->listed;

	backend.at = container->at;
	if (listed->has_weight && (may_grow || listed->weight < backend.options.weight))
		backend.options.weight = listed->weight;
	if (readiness != NOT_KNOWN_YET)
		backend.health.unready = readiness == NOT_READY;
	if (!backend.health.by_command && readiness != NOT_KNOWN_YET)
		backend.options.state = readiness == READY ? STATE_UP : STATE_DRAIN;
	return backend;
}

/* Containers that share a network namespace have one address. */
static void drop_duplicates(struct service *service)
{
	uint32_t kept = 0;

	sort(service->backends, service->backend_count, sizeof(struct backend), by_endpoint);
	for_each(backend, service->backends, service->backend_count)
		if (!kept || by_endpoint(backend, &service->backends[kept - 1]))
			service->backends[kept++] = *backend;
	service->backend_count = kept;
}

bool roster_report(struct roster *roster, struct service *service, bool may_grow)
{
	struct service before = *service;
	bool waiting = false;

	if (!roster->known)
		return false;
	service->backends = NULL;
	service->backend_count = 0;
	for_each(slot, roster->items, roster->count) {
		struct container *container = *slot;
		const struct backend *old = service_backend(&before, &container->at);

		if (!pchlb_addr_is_set(&container->at.addr))
			continue;
		/* The old backend leaves first, and its state, health and flows go with it. */
		container->is_new &= old != NULL;
		if (!container->is_new && (old || (may_grow && readiness_of(container) == READY)))
			*append(service->backends, service->backend_count) =
				backend_of(container, old, may_grow);
	}
	drop_duplicates(service);
	for_each(slot, roster->items, roster->count)
		waiting |= (*slot)->is_new && service_backend(&before, &(*slot)->at) &&
			   !service_backend(service, &(*slot)->at);
	free(before.backends);
	return waiting;
}

void roster_free(struct roster *roster)
{
	for_each(container, roster->items, roster->count)
		container_free(*container);
	free(roster->items);
	service_free(&roster->service);
}
