// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "path.h"
#include "resets.h"
#include "store/flows/ended.h"
#include "sys/segment.h"
#include "sys/system.h"

/* That is 15,000 a second at most, and so fewer than the datapath is willing to answer. */
#define STEP_MS 10
#define STEP_CONNECTIONS 150
#define ROUNDS 3
/* Linux answers only one such segment of a connection in half a second. */
#define ROUND_MS 600

/* The connections of one change. Each round leaves those whose client is yet to answer. */
struct batch {
	struct ended_list list;
	size_t next,
		waiting; /* positions: the next to send to, and the end of those that are left */
	size_t unsent;
	int error; /* the last errno of those */
	uint32_t round;
	uint64_t round_ends;
};

static struct {
	struct batch *batches;
	size_t count;
	struct segment_sender sender;
} self = { .sender.fds = { -1, -1 } };

void resets_begin(const struct balancer *balancer, const struct plan *plan)
{
	struct ended_list list = {};

	if (ended_find(&list, balancer, plan))
		warn("idle connections cannot be reset: %s", failure());
	if (!list.count) {
		ended_list_free(&list);
		return;
	}
	*append(self.batches, self.count) = (struct batch){ list };
	self.sender.vrf = balancers_vrf(&balancer->survey);
}

static int send_to(const struct connection_end *end, uint8_t flags, uint32_t seq)
{
	return segment_send(&self.sender,
			    &(struct segment){ end->peer, end->at, seq,
					       flags & TH_ACK ? arc4random() : 0, flags });
}

/* A backend that cannot be reached is no news, since that may be why its connections end. */
static void tell(struct batch *batch, struct ended ended)
{
	int result;

	if (ended.is_translated) {
		send_to(&ended.backend, TH_RST, ended.backend.expected);
		result = send_to(&ended.client, TH_RST, ended.client.expected);
	} else if (ended_is_untold(&batch->list, &ended)) {
		result = send_to(&ended.client, TH_SYN | TH_ACK, arc4random());
	} else {
		return;
	}
	if (result) {
		batch->error = errno;
		batch->unsent++;
	} else if (!ended.is_translated && !ended.is_doubtful) {
		batch->list.items[batch->waiting++] = ended;
	}
}

/* Returns how many clients are yet to answer. */
static size_t drop_answered(struct batch *batch)
{
	size_t left = 0;

	for_each(ended, batch->list.items, batch->waiting)
		if (ended_is_untold(&batch->list, ended))
			batch->list.items[left++] = *ended;
	return batch->waiting = left;
}

static void report(const struct batch *batch)
{
	if (batch->unsent)
		warn("%zu connection%s will be reset only when the client sends, because this host "
		     "cannot send to it: %s%s",
		     batch->unsent, plural(batch->unsent), strerror(batch->error),
		     batch->error == EPERM ?
			     "; that needs CAP_NET_RAW, and no firewall against it" :
			     "");
	if (batch->waiting)
		warn("%zu connection%s will be reset only when the client sends, because it does not "
		     "answer",
		     batch->waiting, plural(batch->waiting));
}

/* Returns whether the batch goes on. */
static bool advance(struct batch *batch, uint32_t *allowance)
{
	if (batch->next < batch->list.count) {
		for (; *allowance && batch->next < batch->list.count; --*allowance)
			tell(batch, batch->list.items[batch->next++]);
		batch->round_ends = now_ms() + ROUND_MS;
		return true;
	}
	if (drop_answered(batch) && now_ms() < batch->round_ends)
		return true;
	if (!batch->waiting || ++batch->round == ROUNDS)
		return false;
	batch->list.count = batch->waiting;
	batch->next = batch->waiting = 0;
	return true;
}

uint32_t resets_step(void)
{
	uint64_t due = now_ns() + STEP_MS * NS_PER_MS, now;
	uint32_t allowance = STEP_CONNECTIONS;
	size_t left = 0;

	for_each(batch, self.batches, self.count) {
		if (advance(batch, &allowance)) {
			self.batches[left++] = *batch;
			continue;
		}
		report(batch);
		ended_list_free(&batch->list);
	}
	self.count = left;
	now = now_ns();
	if (left)
		return (due - min(due, now)) / NS_PER_MS + 1;
	free(self.batches);
	self.batches = NULL;
	segment_sender_close(&self.sender);
	return 0;
}

void resets_finish(void)
{
	for (uint32_t ms; (ms = resets_step());)
		usleep(ms * 1000);
}
