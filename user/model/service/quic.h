/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the option "quic" asks of a service and of its backends' quic-ids. */
#ifndef PCHLB_MODEL_SERVICE_QUIC_H
#define PCHLB_MODEL_SERVICE_QUIC_H

#include "model/settings/quic_id.h"

struct service;

int quic_check(const struct service *service);
/* How many of its backends have a quic-id. */
uint32_t quic_id_count(const struct service *service);

#endif
