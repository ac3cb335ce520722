// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <poll.h>
#include <unistd.h>

#include "handshakes.h"
#include "sys/system.h"

/* This is half of what the kernel's neighbour table holds by default. */
#define MAX_AT_ONCE 512
/* The kernel repeats a SYN after a second, so one lost packet does not make a backend silent. */
#define TIMEOUT_MS 2500
/* No handshake begins later than this. */
#define LAST_START_MS 30000
#define POLL_MS 100

/* The handshakes that are under way. The three arrays go together. */
struct window {
	struct pollfd sockets[MAX_AT_ONCE];
	struct probe *probes[MAX_AT_ONCE];
	uint64_t deadlines[MAX_AT_ONCE];
	size_t count;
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
}

static void collect(struct window *window)
{
	/* The time is read first, so a process that is held up misses no answer that has come. */
	uint64_t now = now_ms();

	if (poll(window->sockets, window->count, POLL_MS) < 0)
		return;
	for (size_t i = window->count; i--;) {
		struct probe *probe = window->probes[i];
		socklen_t len = sizeof(probe->error);

		if (window->sockets[i].revents)
			getsockopt(window->sockets[i].fd, SOL_SOCKET, SO_ERROR, &probe->error,
				   &len);
		else if (now >= window->deadlines[i])
			probe->error = ETIMEDOUT;
		else
			continue;
		probe->result = result_of(probe->error);
		leave_window(window, i);
	}
}

void handshakes_run(struct probes *probes, bool (*keep_going)(void *data), void *data)
{
	uint64_t last_start = now_ms() + LAST_START_MS;
	struct window window = {};
	size_t next = 0;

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
}
