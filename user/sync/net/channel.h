/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A TLS connection that carries records. It reads into a buffer of a fixed size. */
#ifndef PCHLB_SYNC_NET_CHANNEL_H
#define PCHLB_SYNC_NET_CHANNEL_H

#include <event2/buffer.h>

#include "loop/loop.h"
#include "loop/tls.h"
#include "sync/wire/record.h"

/* A whole TLS record fits, so OpenSSL never holds bytes that the socket does not signal. */
#define CHANNEL_INPUT (SSL3_RT_MAX_PLAIN_LENGTH + MAX_RECORD)

struct channel;

/* Those that return -1 end the channel, with the failure as the reason. */
struct channel_calls {
	void (*opened)(struct channel *channel);
	int (*before_records)(struct channel *channel); /* may be NULL */
	int (*record)(struct channel *channel, const struct record *record);
	/* After each turn of an open channel. It may put records. */
	int (*turn)(struct channel *channel);
	/* The channel is freed after this. */
	void (*ended)(struct channel *channel);
};

struct channel {
	struct record_sink sink;
	const struct channel_calls *calls;
	void *owner;
	SSL *tls;
	struct event *readable, *writable, *timer, *deadline;
	struct evbuffer *output;
	bool is_open; /* the other end has proved that it has the key */
	bool had_bad_input;
	uint64_t entries_sent;
	size_t input_size;
	uint8_t input[CHANNEL_INPUT];
};

/* It takes over @fd, which may still be connecting. */
struct channel *channel_new(int fd, bool is_client, const struct channel_calls *calls, void *owner);
/* This makes no call. It takes NULL too. */
void channel_free(struct channel *channel);
/* Asks for another turn. */
void channel_wake(struct channel *channel, uint64_t ms);
/* Whether the other end has yet to take what was put. There is a turn when it takes some. */
bool channel_is_busy(const struct channel *channel);

#endif
