/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Serving the metrics, so that no client can take much of the daemon's time or memory. */
#ifndef PCHLB_METRICS_EXPORTER_H
#define PCHLB_METRICS_EXPORTER_H

#include "model/address/address.h"

/* Stops listening where it did, and listens on @address if that has a port. */
int exporter_move(const struct endpoint *address);
struct endpoint exporter_address(void);

#endif
