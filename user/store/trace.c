// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <unistd.h>

#include "trace.h"

#define LEASE_NS (1000 * NS_PER_MS)
#define RENEW_MS 100
#define EVICTED 1 /* a lease that no trace can hold */

struct session {
	struct pchlb_state *state;
	struct ring_buffer *ring;
	uint64_t lease;
	trace_fn on_event;
	void *data;
	int result;
};

void trace_evict(struct balancer *balancer)
{
	WRITE_ONCE(balancer_live_state(balancer)->trace_until, EVICTED);
}

static int renew(struct session *session)
{
	uint64_t held = READ_ONCE(session->state->trace_until), lease = now_ns() + LEASE_NS;

	if (held == EVICTED)
		return fail("an upgrade has moved the balancer to new maps; start the trace again");
	if (held && held != session->lease)
		return fail("another 'pchlb trace' took over while this one was stalled");
	if (!__sync_bool_compare_and_swap(&session->state->trace_until, held, lease))
		return renew(session);
	session->lease = lease;
	return 0;
}

static int on_sample(void *data, void *sample, size_t size)
{
	struct session *session = data;

	if (!session->lease)
		return 0;
	session->result = session->on_event(sample, session->data);
	/* Under a flood the ring is never empty, so come up for air. */
	return session->result || now_ns() > session->lease - LEASE_NS / 2 ? -EINTR : 0;
}

static int take_lease(struct session *session, const struct pchlb_trace_filter *filter)
{
	uint64_t held = READ_ONCE(session->state->trace_until);

	/* A lease that stands still is that of a process that has died. */
	while (READ_ONCE(session->state->trace_until) > now_ns()) {
		if (READ_ONCE(session->state->trace_until) != held)
			return fail("another 'pchlb trace' is running; stop it first");
		usleep(10000);
	}
	WRITE_ONCE(session->state->trace_until, 0);
	ring_buffer__consume(session->ring); /* the end of an earlier trace */
	session->state->trace = *filter;
	return renew(session);
}

int trace_run(struct balancer *balancer, const struct pchlb_trace_filter *filter, uint64_t deadline,
	      trace_fn on_event, void *data)
{
	struct session session = { balancer_live_state(balancer), .on_event = on_event,
				   .data = data };

	session.ring =
		ring_buffer__new(maps_fd(&balancer->maps, MAP_TRACE), on_sample, &session, NULL);
	if (!session.ring)
		return fail_system("cannot open the trace");
	catch_interrupts();
	session.result = take_lease(&session, filter);
	balancer_unlock(balancer);
	if (!session.result)
		session.result = on_event(NULL, data);
	while (!session.result && !was_interrupted() && now_ns() < deadline) {
		ring_buffer__poll(session.ring, RENEW_MS);
		if (!session.result)
			session.result = renew(&session);
	}
	if (session.lease && READ_ONCE(session.state->trace_until) == session.lease)
		WRITE_ONCE(session.state->trace_until, 0);
	ring_buffer__free(session.ring);
	return min(session.result, 0);
}
