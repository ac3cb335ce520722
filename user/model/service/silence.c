// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "silence.h"

/* Fewer may be a port scan, or one client with a bad connection. */
#define MIN_SYNS 6
/* A handshake that works is over by then. */
#define PATIENCE (PCHLB_LONG_RUN_SECONDS * SECOND)
/* A backend that has had no SYN for this long is not judged by the older ones. */
#define MEMORY (5 * MINUTE)
#define MAX_LOOK_BACK (30 * SECOND)
/* So that the work does not grow with the square of a large pool. */
#define MAX_WITNESSES 64

/* What a suspect is compared with. */
struct peers {
	/* Backends that have lately completed a connection, and are no suspects themselves. */
	const struct syn_history *witnesses[MAX_WITNESSES];
	uint32_t witness_count;
	uint32_t waiting; /* backends with unanswered SYNs */
	uint32_t available[2]; /* indexed by "is a backup" */
	uint64_t answered; /* the latest of all backends */
	uint64_t long_run; /* the latest of those that are not waiting */
};

static bool is_waiting(const struct backend *backend, const struct syn_history *history)
{
	return backend_is_alive(backend) && history->unanswered && history->last < MEMORY;
}

static bool is_suspect(const struct syn_history *history)
{
	return history->unanswered >= MIN_SYNS && history->first >= PATIENCE;
}

static struct peers peers_of(const struct service *service, const struct syn_history *histories)
{
	struct peers peers = { .answered = NEVER, .long_run = NEVER };

	for (uint32_t i = 0; i < service->backend_count; i++) {
		const struct backend *backend = &service->backends[i];
		const struct syn_history *history = &histories[i];

		peers.available[backend->options.backup] += backend_is_available(backend);
		peers.answered = min(peers.answered, history->answered);
		if (is_waiting(backend, history))
			peers.waiting++;
		else
			peers.long_run = min(peers.long_run, history->long_run);
		if (history->answered < MEMORY && !is_suspect(history) &&
		    peers.witness_count < MAX_WITNESSES)
			peers.witnesses[peers.witness_count++] = history;
	}
	return peers;
}

/* Whether another backend's @long_run and the SYNs of @suspect may be the same flood. */
static bool may_be_same_flood(uint64_t long_run, const struct syn_history *suspect)
{
	/* The slower a flood is, the longer ago its last SYN to the other backend may be. */
	uint64_t look_back = min((suspect->first - suspect->last) / 2, MAX_LOOK_BACK);

	return long_run <= suspect->last + max(look_back, PATIENCE);
}

static bool stands_out(const struct backend *backend, const struct syn_history *suspect,
		       const struct peers *peers)
{
	for_each(witness, peers->witnesses, peers->witness_count)
		if ((*witness)->answered <= suspect->first &&
		    !may_be_same_flood((*witness)->long_run, suspect))
			return true;
	/* The others may have had no clients meanwhile. A flood would have reached them, though. */
	return peers->waiting == 1 && peers->available[backend->options.backup] > 1 &&
	       !may_be_same_flood(peers->long_run, suspect);
}

void silence_judge(struct service *service, const struct syn_history *histories)
{
	struct peers peers = peers_of(service, histories);
	struct syn_history whole = {};
	bool blamed = false;

	for (uint32_t i = 0; i < service->backend_count; i++) {
		struct backend *backend = &service->backends[i];
		const struct syn_history *history = &histories[i];

		if (!is_waiting(backend, history))
			continue;
		backend->silent = is_suspect(history) && stands_out(backend, history, &peers);
		blamed |= backend->silent;
		if (history->last < peers.answered) {
			whole.unanswered += history->unanswered;
			whole.first = max(whole.first, min(history->first, peers.answered));
		}
	}
	service->silent = !blamed && is_suspect(&whole);
}
