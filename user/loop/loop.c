// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <stdarg.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/print.h"
#include "loop.h"
#include "sys/system.h"

#define PULSE_MS 50

struct event_base *loop;

/* A timer that does nothing but find out how late it is. */
static struct pulse {
	struct event *timer;
	uint64_t due, late;
} pulse;

uint64_t loop_stalled_ms(void)
{
	uint64_t now = now_ms();

	return pulse.late + now - min(now, pulse.due);
}

static void on_pulse(int fd, short what, void *data)
{
	pulse.late = loop_stalled_ms();
	pulse.due = now_ms() + PULSE_MS;
	after_ms(pulse.timer, PULSE_MS);
}

void loop_start(void)
{
	struct event_config *config = must_have(event_config_new());

	/* Or a timeout would count from the start of the turn, however long that has been. */
	event_config_set_flag(config, EVENT_BASE_FLAG_NO_CACHE_TIME);
	loop = must_have(event_base_new_with_config(config));
	event_config_free(config);
	pulse = (struct pulse){ new_event(-1, 0, on_pulse, NULL), now_ms() };
	on_pulse(-1, 0, NULL);
}

void loop_stop(void)
{
	event_free(pulse.timer);
	event_base_free(loop);
}

void log_line(const char *format, ...)
{
	char line[4096];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	print_line(stderr, "pchlb: %s", line);
}

void log_rate_limited(const char *format, ...)
{
	static struct said {
		struct text line;
		uint64_t until;
	} recent[16];
	static size_t next;
	struct text line;
	va_list args;

	va_start(args, format);
	vsnprintf(line.s, sizeof(line.s), format, args);
	va_end(args);
	for_each(said, recent, ARRAY_SIZE(recent))
		if (said->until > now_ns() && !strcmp(said->line.s, line.s))
			return;
	recent[next++ % ARRAY_SIZE(recent)] = (struct said){ line, now_ns() + MINUTE * NS_PER_MS };
	log_line("%s", line.s);
}

struct event *new_event(int fd, short what, event_callback_fn callback, void *data)
{
	return must_have(event_new(loop, fd, what, callback, data));
}

void close_event(struct event **event)
{
	int fd;

	if (!*event)
		return;
	fd = event_get_fd(*event);
	event_free(*event);
	*event = NULL;
	close_fd(&fd);
}

void after_ms(struct event *event, uint64_t ms)
{
	event_add(event, &(struct timeval){ (time_t)(ms / SECOND), (long)(ms % SECOND * 1000) });
}

/* One datagram, as sd_notify(3) describes it. libsystemd would slow every command's start. */
void notify(const char *state)
{
	struct sockaddr_un to = { AF_UNIX };
	const char *path = getenv("NOTIFY_SOCKET");
	int fd __cleanup(close_fd) = -1;

	if (!path || !*path || strlen(path) > sizeof(to.sun_path))
		return;
	memcpy(to.sun_path, path, strlen(path));
	if (*path == '@')
		to.sun_path[0] = '\0';
	fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (fd >= 0)
		sendto(fd, state, strlen(state), MSG_DONTWAIT, (struct sockaddr *)&to,
		       offsetof(struct sockaddr_un, sun_path) + strlen(path));
}
