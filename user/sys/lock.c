// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <signal.h>
#include <unistd.h>

#include "lock.h"
#include "system.h"
#include "ticket.h"

#define LONG_WAIT_SECONDS 2
/* Whoever looks at the ticket of a daemon that has just ended keeps it alive for that moment. */
#define LINGER_MS 500

static struct {
	unsigned int handles;
	int ticket;
	bool exclusive;
	uint32_t last_write; /* no ticket before this one is left */
	bool is_daemon;
} self = { .ticket = -1 };

static void on_long_wait(int signal)
{
	static const char line[] = "pchlb: waiting for the lock on this network namespace; "
				   "'ps -fC pchlb' shows who may hold it\n";

	if (write(STDERR_FILENO, line, sizeof(line) - 1) < 0)
		return;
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
		while (!ticket_wait(id, UINT32_MAX))
			;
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
	if (self.ticket < 0 || wait_for_turn(id)) {
		close_fd(&self.ticket);
		return -1;
	}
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
		close_fd(&self.ticket);
	*handle = -1;
}

int namespace_is_claimed(void)
{
	uint32_t id = 0;

	return self.is_daemon ? 1 : ticket_next(TICKET_DAEMON, &id, 0);
}

int claim_namespace(void)
{
	int lock __cleanup(unlock_namespace) = is_privileged() ? lock_namespace(true) : -1;
	uint32_t id = 0;
	int found = lock < 0 ? -1 : ticket_next(TICKET_DAEMON, &id, 0);

	if (found < 0)
		return -1;
	if (found && !ticket_wait(id, LINGER_MS))
		return fail(
			"another 'pchlb run' has this network namespace; send it SIGHUP, or stop it");
	self.is_daemon = ticket_take(TICKET_DAEMON, &id) >= 0;
	return self.is_daemon ? 0 : -1;
}
