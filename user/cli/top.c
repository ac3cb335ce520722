// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "output.h"
#include "streams.h"
#include "show.h"

#define BAR "##########"
#define ENTER_SCREEN "\033[?1049h\033[?25l\033[?7l"
#define LEAVE_SCREEN "\033[?7h\033[?25h\033[?1049l"
#define CLEAR_SCREEN "\033[H\033[J"

struct frame {
	const struct view *old, *now;
	double seconds;
	int rows; /* that are left on the screen */
};

static struct text amount_text(double amount)
{
	const char *unit = " kMGT";

	for (; amount >= 999.5 && unit[1]; unit++)
		amount /= 1000;
	return *unit == ' ' ? text("%.0f", amount) : text("%.1f%c", amount, *unit);
}

/* Nothing for what was not there before, or has been removed and added again. */
static struct pchlb_traffic gain(const struct traffic *now, const struct traffic *old)
{
	const struct pchlb_traffic *to = &now->of[PCHLB_FROM_CLIENT];
	const struct pchlb_traffic *from = old ? &old->of[PCHLB_FROM_CLIENT] : NULL;

	if (!from || to->packets < from->packets)
		return (struct pchlb_traffic){};
	return (struct pchlb_traffic){ to->packets - from->packets, to->bytes - from->bytes };
}

static struct text rates_text(const struct frame *frame, struct pchlb_traffic traffic)
{
	return text("%s\t%s", amount_text((double)traffic.packets / frame->seconds).s,
		    amount_text(8 * (double)traffic.bytes / frame->seconds).s);
}

static void add_service(struct frame *frame, struct grid *grid, const struct service *service)
{
	const struct service *old = services_find(&frame->old->services, &service->key);
	struct pchlb_traffic total = gain(&service->traffic, old ? &old->traffic : NULL);

	if (frame->rows-- > 0)
		grid_row(grid, "%s\t%s%s\t%s\t%s", service_title(service).s,
			 mode_names[service->options.mode], service->silent ? ", silent" : "",
			 connections_text(service, service_connections(service)).s,
			 rates_text(frame, total).s);
	for_each(backend, service->backends, service->backend_count) {
		const struct backend *was = old ? service_backend(old, &backend->at) : NULL;
		struct pchlb_traffic own = gain(&backend->traffic, was ? &was->traffic : NULL);
		double share = min((double)own.packets / (double)(total.packets ?: 1), 1);

		if (frame->rows-- > 0)
			grid_row(grid, "  %s\t%s%s\t%s\t%s\t%s\t%.*s", backend_title(backend).s,
				 backend_state_name(backend), backend->silent ? ", silent" : "",
				 connections_text(service, backend->connections).s,
				 rates_text(frame, own).s, percent_text(share).s,
				 (int)(share * (double)strlen(BAR) + 0.5), BAR);
	}
}

static void draw(struct frame *frame)
{
	struct grid grid = { "llrrrrl" };
	bool any = false;

	fputs("drops/s:", stdout);
	for (int i = PCHLB_OK + 1; i < PCHLB_REASON_COUNT; i++) {
		uint64_t now = frame->now->stats.reasons[i], old = frame->old->stats.reasons[i];

		if (reasons[i].drop && now > old)
			any = printf(" %s %s", reasons[i].name,
				     amount_text((double)(now - old) / frame->seconds).s);
	}
	puts(any ? "\n" : " none\n");
	grid_row(&grid, "SERVICE\tSTATE\tCONNECTIONS\tPACKETS/S\tBITS/S\tSHARE");
	for_each(service, frame->now->services.items, frame->now->services.count)
		add_service(frame, &grid, service);
	grid_print(&grid, "");
	if (frame->rows < 0)
		printf("... and %d more; name a service to see it alone\n", -frame->rows);
}

/* False if the user wants out. */
static bool pause_for(uint64_t ms, bool keys)
{
	struct pollfd input = { STDIN_FILENO, POLLIN };
	char key;

	if (poll(&input, keys, (int)ms) > 0 && (read(STDIN_FILENO, &key, 1) < 1 || key == 'q'))
		return false;
	return !was_interrupted();
}

static int watch(const struct args *args, uint64_t interval, uint64_t frames, bool screen)
{
	struct view old __cleanup(view_free) = {};
	int result = view_take(&old, args, COUNTERS_ONLY);
	uint64_t then = now_ns();

	for (uint64_t ms = min(interval, 200); !result && frames-- && pause_for(ms, screen);
	     ms = interval) {
		struct view now = {};
		struct winsize size = { 24 };

		result = view_take(&now, args, WITH_CONNECTIONS);
		ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
		if (!result) {
			fputs(screen ? CLEAR_SCREEN : "\n", stdout);
			draw(&(struct frame){ &old, &now, (double)(now_ns() - then) / 1e9,
					      screen ? size.ws_row - 5 : INT_MAX });
			result = streams_flush();
		}
		then = now_ns();
		view_free(&old);
		old = now;
	}
	return result;
}

static int run(const struct args *args)
{
	const char *count = args_flag(args, "count");
	uint64_t interval, frames = UINT64_MAX;
	struct termios saved, raw;
	bool screen = isatty(STDOUT_FILENO) && !tcgetattr(STDIN_FILENO, &saved);
	int result;

	if (parse_duration(args_flag(args, "interval") ?: "1s", 100, HOUR, &interval))
		return misuse("--interval: %s", failure());
	if (count && parse_number(count, 1, UINT32_MAX, &frames))
		return misuse("--count: %s", failure());
	catch_interrupts();
	if (screen) {
		raw = saved;
		raw.c_lflag &= ~(ICANON | ECHO);
		tcsetattr(STDIN_FILENO, TCSANOW, &raw);
		fputs(ENTER_SCREEN, stdout);
	}
	result = watch(args, interval, frames, screen);
	if (screen) {
		fputs(LEAVE_SCREEN, stdout);
		tcsetattr(STDIN_FILENO, TCSANOW, &saved);
	}
	return result;
}

static const struct flag flags[] = {
	{ "interval", "TIME", "between frames (default 1s)" },
	{ "count", "N", "stop after so many frames" },
	{},
};

const struct command top_command = {
	.name = "top",
	.synopsis = "[SERVICE]",
	.summary = "Watch connections, rates, shares, states and drops",
	.details = "'q' ends it. Programs should read 'pchlb stats --json' instead.",
	.examples = "pchlb top\npchlb top 198.18.0.1:80 --interval 5s",
	.max_words = 1,
	.flags = flags,
	.no_json = true,
	.run = run,
};
