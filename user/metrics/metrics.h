/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The metrics, in the text format of Prometheus. */
#ifndef PCHLB_METRICS_METRICS_H
#define PCHLB_METRICS_METRICS_H

#include <event2/buffer.h>
#include <stdbool.h>

extern bool last_reload_failed;

int metrics_write(struct evbuffer *out);

#endif
