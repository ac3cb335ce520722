// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/parse.h"
#include "presence.h"
#include "sys/lock.h"
#include "sys/system.h"

/* A daemon that is silent for so long is stopped or hung. It may wait for a command meanwhile. */
#define HUNG_SECONDS 30

void daemon_note_presence(struct balancer *balancer)
{
	uint32_t now = now_ms() / SECOND;

	if (!balancer->old.state && balancer->state->daemon_seen_at != now)
		balancer->state->daemon_seen_at = now;
}

struct absence daemon_absence(const struct balancer *balancer, const struct services *services)
{
	uint32_t seen_at = balancer->state->daemon_seen_at, now = now_ms() / SECOND;
	struct absence absence = { .was_present = seen_at, .seconds = now - min(now, seen_at) };
	bool has_check = false;

	for_each(service, services->items, services->count)
		has_check |= service->check_count > 0;
	/* The daemons of earlier releases leave no trace in the maps. */
	absence.is_absent =
		has_check && !balancer->old.state &&
		(!namespace_is_claimed() || (seen_at && absence.seconds > HUNG_SECONDS));
	return absence;
}

struct text absence_text(const struct absence *absence)
{
	if (!absence->was_present)
		return text("no health check has run, because no daemon has started");
	return text("no health check has run for %s, because the daemon is not running",
		    duration_text(absence->seconds * SECOND).s);
}
