// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <poll.h>
#include <unistd.h>

#include "full_size.h"
#include "handshakes.h"
#include "sys/system.h"

/* This is half of what the kernel's neighbour table holds by default. */
#define MAX_AT_ONCE 512
/* The kernel repeats a SYN after a second, so one lost packet does not make a backend silent. */
#define TIMEOUT_MS 2500
/* No handshake begins later than this. */
#define LAST_START_MS 30000
#define POLL_MS 100
/* An acknowledgement wakes no one. */
#define TRIAL_POLL_MS 5

/* The handshakes that are under way. The four arrays go together. */
struct window {
	struct pollfd sockets[MAX_AT_ONCE];
	struct probe *probes[MAX_AT_ONCE];
	uint64_t deadlines[MAX_AT_ONCE];
	struct size_trial trials[MAX_AT_ONCE];
	size_t count;
	int raw[2]; /* indexed by "is IPv4": a socket for the trials, or a negative errno */
};

void probes_free(struct probes *probes)
{
	free(probes->items);
}

/* Returns the socket, or a negative errno. Closing it sends a reset, so it leaves no state. */
static int send_syn(const struct probe *probe)
{
	struct linger reset = { .l_onoff = true };
	struct sockaddr_storage to;
	socklen_t len = endpoint_sockaddr(&probe->vip, &to);
	int fd = socket(to.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), error;

	if (fd < 0)
		return -errno;
	if (!setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)) &&
	    !steer_socket(fd, &probe->steering) &&
	    (!connect(fd, (struct sockaddr *)&to, len) || errno == EINPROGRESS))
		return fd;
	error = errno;
	close(fd);
	return -error;
}

/* Returns false if the probe must wait until another has ended. */
static bool begin(struct window *window, struct probe *probe)
{
	int fd;

	if (!probe->vip.port)
		return true;
	if (window->count == MAX_AT_ONCE)
		return false;
	fd = send_syn(probe);
	/* Descriptors or source ports have run out. */
	if ((fd == -EMFILE || fd == -EADDRNOTAVAIL) && window->count)
		return false;
	if (fd < 0) {
		probe->error = -fd;
		return true;
	}
	window->sockets[window->count] = (struct pollfd){ fd, POLLOUT };
	window->probes[window->count] = probe;
	window->trials[window->count] = (struct size_trial){};
	window->deadlines[window->count++] = now_ms() + TIMEOUT_MS;
	return true;
}

static enum probe_result result_of(int error)
{
	switch (error) {
	case 0:
	/* The backend completed the handshake, and then ended the connection before we looked. */
	case ECONNRESET:
	case EPIPE:
		return PROBE_ANSWERED;
	case ECONNREFUSED:
		return PROBE_REFUSED;
	case ETIMEDOUT:
		return PROBE_SILENT;
	default:
		return PROBE_UNREACHABLE;
	}
}

static void leave_window(struct window *window, size_t i)
{
	size_t last = --window->count;

	close(window->sockets[i].fd);
	window->sockets[i] = window->sockets[last];
	window->probes[i] = window->probes[last];
	window->deadlines[i] = window->deadlines[last];
	window->trials[i] = window->trials[last];
}

/* Returns whether the probe has its final result. */
static bool follow_trial(struct window *window, size_t i)
{
	struct probe *probe = window->probes[i];
	enum size_verdict verdict =
		size_trial_advance(&window->trials[i], window->sockets[i].fd,
				   window->raw[pchlb_addr_is_v4(&probe->vip.addr)]);

	if (verdict == SIZE_IS_LOST) {
		probe->result = PROBE_STALLED;
		probe->size = window->trials[i].size;
	}
	return verdict != SIZE_PENDING;
}

/* The same, until the trial begins. */
static bool follow_handshake(struct window *window, size_t i, uint64_t now)
{
	struct probe *probe = window->probes[i];
	struct pollfd *socket = &window->sockets[i];
	int raw = window->raw[pchlb_addr_is_v4(&probe->vip.addr)];
	socklen_t len = sizeof(probe->error);

	if (socket->revents)
		getsockopt(socket->fd, SOL_SOCKET, SO_ERROR, &probe->error, &len);
	else if (now >= window->deadlines[i])
		probe->error = ETIMEDOUT;
	else
		return false;
	probe->result = result_of(probe->error);
	if (probe->error)
		return true;
	if (raw < 0) {
		probe->size_error = -raw;
		return true;
	}
	socket->events = 0;
	return !size_trial_begin(&window->trials[i], socket->fd, &probe->vip,
				 probe->steering.fwmark) ||
	       follow_trial(window, i);
}

static void collect(struct window *window)
{
	/* The time is read first, so a process that is held up misses no answer that has come. */
	uint64_t now = now_ms();
	bool has_trials = false;

	for_each(trial, window->trials, window->count)
		has_trials |= trial->size;
	if (poll(window->sockets, window->count, has_trials ? TRIAL_POLL_MS : POLL_MS) < 0)
		return;
	for_each(raw, window->raw, ARRAY_SIZE(window->raw))
		size_trials_learn(window->trials, window->count, *raw);
	for (size_t i = window->count; i--;)
		if (window->trials[i].size ? follow_trial(window, i) :
					     follow_handshake(window, i, now))
			leave_window(window, i);
}

void handshakes_run(struct probes *probes, bool (*keep_going)(void *data), void *data)
{
	uint64_t last_start = now_ms() + LAST_START_MS;
	struct window window = {};
	size_t next = 0;

	for (int v4 = false; v4 <= true; v4++)
		window.raw[v4] = size_socket_open(v4 ? AF_INET : AF_INET6);
	while (keep_going(data)) {
		while (next < probes->count && now_ms() < last_start &&
		       begin(&window, &probes->items[next]))
			next++;
		if (!window.count)
			break;
		collect(&window);
	}
	while (window.count)
		leave_window(&window, 0);
	for_each(raw, window.raw, ARRAY_SIZE(window.raw))
		close_fd(raw);
}
