// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "lock.h"
#include "system.h"
#include "ticket.h"

#define LONG_WAIT_SECONDS 2
/* Whoever looks at the ticket of a daemon that has just ended keeps it alive for that moment. */
#define LINGER_MS 500
#define BEAT_MS 250
#define STOPPED_MS 2000 /* with no beat */

static struct {
	unsigned int handles;
	int ticket;
	bool exclusive;
	uint32_t last_write; /* no ticket before this one is left */
	bool is_daemon;
	bool has_pulse;
	timer_t pulse;
} self = { .ticket = -1 };

static void on_long_wait(int signal)
{
	static const char line[] = "pchlb: waiting for the lock on this network namespace; "
				   "'ps -fC pchlb' shows who may hold it\n";

	if (write(STDERR_FILENO, line, sizeof(line) - 1) < 0)
		return;
}

/* A process that goes on after a stop runs this before anything else. */
static void on_beat(int signal)
{
	static const char line[] = "pchlb: this command was suspended while it read the balancer, "
				   "which has changed since; run it again\n";
	int saved = errno;

	if (self.has_pulse && !ticket_beat(self.ticket))
		_exit(write(STDERR_FILENO, line, sizeof(line) - 1) < 0 ? 2 : 1);
	errno = saved;
}

/* Without a timer the ticket has no pulse, and writers wait for it however long that takes. */
static void start_pulse(void)
{
	const struct timespec period = { .tv_nsec = BEAT_MS * NS_PER_MS };
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN };

	sigaction(SIGRTMIN, &(struct sigaction){ .sa_handler = on_beat, .sa_flags = SA_RESTART },
		  NULL);
	self.has_pulse = !timer_create(CLOCK_MONOTONIC, &event, &self.pulse);
	if (!self.has_pulse)
		return;
	ticket_beat(self.ticket);
	timer_settime(self.pulse, 0, &(struct itimerspec){ period, period }, NULL);
}

static void hold_back_ctrl_z(bool holds)
{
	sigset_t stop;

	sigemptyset(&stop);
	sigaddset(&stop, SIGTSTP);
	sigprocmask(holds ? SIG_BLOCK : SIG_UNBLOCK, &stop, NULL);
}

static void release(void)
{
	if (self.has_pulse)
		timer_delete(self.pulse);
	self.has_pulse = false;
	close_fd(&self.ticket);
	hold_back_ctrl_z(false);
}

static void wait_for(uint32_t id)
{
	int pulse = ticket_pulse(id);

	while (!ticket_is_revoked(id) && !ticket_wait(id, STOPPED_MS)) {
		int before = pulse;

		pulse = ticket_pulse(id);
		if (pulse >= 0 && pulse == before)
			ticket_revoke(id);
	}
}

static int wait_for_turn(uint32_t own)
{
	const char *kinds = self.exclusive ? TICKET_READER TICKET_WRITER : TICKET_WRITER;
	/* Since ids go round, the half of them that leads up to ours counts as earlier. */
	uint32_t id = self.last_write ? self.last_write : (own + TICKET_IDS / 2) % TICKET_IDS;
	int found;

	signal(SIGALRM, on_long_wait);
	alarm(LONG_WAIT_SECONDS);
	while ((found = ticket_next(kinds, &id, own)) > 0)
		wait_for(id);
	alarm(0);
	if (!found && self.exclusive)
		self.last_write = own;
	return found;
}

static int acquire(bool exclusive)
{
	uint32_t id;

	self.exclusive = exclusive;
	self.ticket = ticket_take(exclusive ? TICKET_WRITER : TICKET_READER, &id);
	if (self.ticket >= 0 && !exclusive && !self.is_daemon)
		start_pulse();
	if (self.ticket < 0 || wait_for_turn(id)) {
		release();
		return -1;
	}
	hold_back_ctrl_z(true);
	return 0;
}

int lock_namespace(bool exclusive)
{
	if (!self.handles && acquire(exclusive))
		return -1;
	if (exclusive && !self.exclusive)
		return fail("cannot lock the network namespace for a change while reading it");
	self.handles++;
	return self.ticket;
}

void unlock_namespace(int *handle)
{
	if (*handle >= 0 && !--self.handles)
		release();
	*handle = -1;
}

int namespace_is_claimed(void)
{
	uint32_t id = 0;

	return self.is_daemon ? 1 : ticket_next(TICKET_DAEMON, &id, 0);
}

int claim_note(void)
{
	uint32_t id = 0;
	int found = is_privileged() ? ticket_next(TICKET_DAEMON, &id, 0) : -1, note;

	if (found <= 0)
		return found ?:
			       fail("no daemon runs in this network namespace; 'pchlb run FILE' "
				    "starts one, and 'pchlb apply FILE' needs none");
	note = ticket_note(id);
	return note >= 0 ? note : fail("the daemon is of an earlier release; restart it");
}

int claim_namespace(int note)
{
	int lock __cleanup(unlock_namespace) = is_privileged() ? lock_namespace(true) : -1;
	uint32_t id = 0;
	int found = lock < 0 ? -1 : ticket_next(TICKET_DAEMON, &id, 0), ticket;

	if (found < 0)
		return -1;
	if (found && !ticket_wait(id, LINGER_MS))
		return fail(
			"another 'pchlb run' has this network namespace; send it SIGHUP, or stop it");
	ticket = ticket_take(TICKET_DAEMON, &id);
	self.is_daemon = ticket >= 0;
	return self.is_daemon ? ticket_put_note(ticket, note) : -1;
}
