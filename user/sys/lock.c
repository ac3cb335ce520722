// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <unistd.h>

#include "lock.h"
#include "old_daemon.h"
#include "system.h"
#include "ticket.h"

#define LONG_WAIT_SECONDS 2
/* Whoever looks at the ticket of a daemon that has just ended keeps it alive for that moment. */
#define LINGER_MS 500

static struct {
	unsigned int handles;
	int ticket, namespace;
	bool exclusive, has_flock;
	uint32_t last_write; /* no ticket before this one is left */
	bool is_daemon;
} self = { .ticket = -1, .namespace = -1 };

static void on_long_wait(int signal)
{
	static const char line[] = "pchlb: waiting for the lock on this network namespace; "
				   "'lslocks' shows who holds it\n";

	if (write(STDERR_FILENO, line, sizeof(line) - 1) < 0)
		return;
}

static void explain_long_wait(void)
{
	signal(SIGALRM, on_long_wait);
	alarm(LONG_WAIT_SECONDS);
}

static int wait_for_turn(uint32_t own)
{
	const char *kinds = self.exclusive ? TICKET_READER TICKET_WRITER : TICKET_WRITER;
	/* Since ids go round, the half of them that leads up to ours counts as earlier. */
	uint32_t id = self.last_write ? self.last_write : (own + TICKET_IDS / 2) % TICKET_IDS;
	int found;

	explain_long_wait();
	while ((found = ticket_next(kinds, &id, own)) > 0)
		while (!ticket_wait(id, UINT32_MAX))
			;
	alarm(0);
	if (!found && self.exclusive)
		self.last_write = own;
	return found;
}

static bool take_flock(int flags)
{
	flags |= self.exclusive ? LOCK_EX : LOCK_SH;
	self.has_flock = !TEMP_FAILURE_RETRY(flock(self.namespace, flags));
	return self.has_flock;
}

static void release(void)
{
	close_fd(&self.namespace);
	close_fd(&self.ticket);
}

static int acquire(bool exclusive)
{
	uint32_t id;

	self.exclusive = exclusive;
	self.namespace = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC);
	if (self.namespace < 0)
		return fail_system("cannot open /proc/self/ns/net");
	self.ticket = ticket_take(exclusive ? TICKET_WRITER : TICKET_READER, &id);
	if (self.ticket < 0 || wait_for_turn(id)) {
		release();
		return -1;
	}
	take_flock(LOCK_NB);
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

int lock_out_old_release(void)
{
	explain_long_wait();
	take_flock(0);
	alarm(0);
	return self.has_flock ? 0 : fail_system("cannot lock the network namespace");
}

bool lock_keeps_old_release_out(void)
{
	return self.has_flock;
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
	if ((found && !ticket_wait(id, LINGER_MS)) || old_daemon_runs())
		return fail(
			"another 'pchlb run' has this network namespace; send it SIGHUP, or stop it");
	self.is_daemon = ticket_take(TICKET_DAEMON, &id) >= 0;
	return self.is_daemon ? 0 : -1;
}
