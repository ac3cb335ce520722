/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The daemon's one event loop, and its log. */
#ifndef PCHLB_LOOP_LOOP_H
#define PCHLB_LOOP_LOOP_H

#include <event2/event.h>

#include "base/error.h"
#include "base/memory.h"
#include "base/parse.h"

extern struct event_base *loop;

void loop_start(void);
void loop_stop(void);
/* For how long in all it has been kept from its events. */
uint64_t loop_stalled_ms(void);

/* One line on standard error, where the service manager dates it. */
void log_line(const char *format, ...) __printf(1, 2);
/* The same, unless it has said so within a minute. */
void log_rate_limited(const char *format, ...) __printf(1, 2);

/* Ends the process if memory runs out. */
struct event *new_event(int fd, short what, event_callback_fn callback, void *data);
/* Frees *event unless it is NULL, closes its socket if it has one, and leaves NULL. */
void close_event(struct event **event);
void after_ms(struct event *event, uint64_t ms);

/* Tells systemd, if it is listening. */
void notify(const char *state);

#endif
