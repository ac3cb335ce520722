// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "channel.h"

#define HANDSHAKE_MS (3 * SECOND)
#define SILENCE_MS (10 * SECOND)
#define READS_PER_TURN 16

static void put_record(struct record_sink *sink, const struct record *record)
{
	struct channel *channel = container_of(sink, struct channel, sink);
	uint8_t bytes[MAX_RECORD];

	if (evbuffer_add(channel->output, bytes, record_encode(record, bytes)))
		out_of_memory();
	channel->entries_sent += record->kind == RECORD_FLOW || record->kind == RECORD_TRANSLATION;
}

/* For a result of TLS that is no progress. */
static int wait_or_fail(struct channel *channel, int result)
{
	if (result == TLS_WANTS_WRITE)
		event_add(channel->writable, NULL);
	return result == TLS_FAILED ? -1 : 0;
}

static int deliver(struct channel *channel)
{
	struct record record;
	size_t used = 0;
	int size;

	if (channel->calls->before_records && channel->calls->before_records(channel))
		return -1;
	while ((size = record_decode(&record, channel->input + used, channel->input_size - used))) {
		channel->had_bad_input = size < 0 || channel->calls->record(channel, &record);
		if (channel->had_bad_input)
			return -1;
		used += size;
	}
	if (used)
		after_ms(channel->deadline, SILENCE_MS);
	channel->input_size -= used;
	memmove(channel->input, channel->input + used, channel->input_size);
	return 0;
}

static int read_input(struct channel *channel)
{
	for (int reads = 0; reads < READS_PER_TURN; reads++) {
		int size = tls_read(channel->tls, channel->input + channel->input_size,
				    sizeof(channel->input) - channel->input_size);

		if (size < 0)
			return wait_or_fail(channel, size);
		channel->input_size += size;
		if (deliver(channel))
			return -1;
	}
	return 0;
}

static int write_output(struct channel *channel)
{
	while (channel_is_busy(channel)) {
		size_t size =
			min(evbuffer_get_length(channel->output), (size_t)SSL3_RT_MAX_PLAIN_LENGTH);
		int written =
			tls_write(channel->tls,
				  must_have(evbuffer_pullup(channel->output, (ssize_t)size)), size);

		if (written < 0)
			return wait_or_fail(channel, written);
		evbuffer_drain(channel->output, written);
	}
	return 0;
}

static int take_turn(struct channel *channel)
{
	if (!channel->is_open) {
		int result = tls_handshake(channel->tls);

		if (result < 0)
			return wait_or_fail(channel, result);
		channel->is_open = true;
		after_ms(channel->deadline, SILENCE_MS);
		channel->calls->opened(channel);
	}
	if (read_input(channel) || write_output(channel) || channel->calls->turn(channel))
		return -1;
	return write_output(channel);
}

static void end(struct channel *channel)
{
	channel->calls->ended(channel);
	channel_free(channel);
}

static void on_event(int fd, short what, void *data)
{
	if (take_turn(data))
		end(data);
}

static void on_deadline(int fd, short what, void *data)
{
	set_failure("the other end does not answer");
	end(data);
}

struct channel *channel_new(int fd, bool is_client, const struct channel_calls *calls, void *owner)
{
	struct channel *channel = allocate(1, sizeof(*channel));

	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	channel->sink.put = put_record;
	channel->calls = calls;
	channel->owner = owner;
	channel->tls = tls_open(fd, is_client);
	channel->readable = new_event(fd, EV_READ | EV_PERSIST, on_event, channel);
	channel->writable = new_event(fd, EV_WRITE, on_event, channel);
	channel->timer = new_event(-1, 0, on_event, channel);
	channel->deadline = new_event(-1, 0, on_deadline, channel);
	channel->output = must_have(evbuffer_new());
	event_add(channel->readable, NULL);
	if (is_client)
		event_add(channel->writable, NULL);
	after_ms(channel->deadline, HANDSHAKE_MS);
	return channel;
}

void channel_free(struct channel *channel)
{
	if (!channel)
		return;
	event_free(channel->writable);
	event_free(channel->timer);
	event_free(channel->deadline);
	evbuffer_free(channel->output);
	tls_close(channel->tls);
	close_event(&channel->readable);
	free(channel);
}

void channel_wake(struct channel *channel, uint64_t ms)
{
	after_ms(channel->timer, ms);
}

bool channel_is_busy(const struct channel *channel)
{
	return evbuffer_get_length(channel->output);
}
