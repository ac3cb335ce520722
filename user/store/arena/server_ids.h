/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The part of a service's block that leads from a quic-id to its backend. */
#ifndef PCHLB_STORE_ARENA_SERVER_IDS_H
#define PCHLB_STORE_ARENA_SERVER_IDS_H

#include "model/service/service.h"

uint32_t server_ids_lines(const struct service *service);
/* The most bytes that the quic-ids of so many backends take, with their settings. */
uint64_t server_ids_reserve(uint32_t backends);
/* @member is the backend's word among the members. The part must have been laid out. */
void server_ids_add(union pchlb_line *block, const struct service *service,
		    const struct backend *backend, uint32_t member);

#endif
