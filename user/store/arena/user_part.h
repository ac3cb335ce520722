/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The part of a block that packets have no use for, and from which commands read the service. */
#ifndef PCHLB_STORE_ARENA_USER_PART_H
#define PCHLB_STORE_ARENA_USER_PART_H

#include "model/service/service.h"
#include "model/settings/pack.h"
#include "store/core/balancer.h"

/*
 * The part starts with this. Then come the backends' ids, the owners of both
 * kinds of slot, and the marks that are in force. Last are lists of settings as pack.h describes
 * them: the service's, its checks', its discovery's, and each backend's options and health.
 */
struct stored_service {
	struct traffic traffic;
	uint32_t backends;
	uint32_t slots[2];
	uint32_t marks;
};

struct stored_mark {
	uint32_t slot;
	struct mark mark;
};

static inline struct stored_service *stored_service(const union pchlb_line *block)
{
	return (struct stored_service *)&block[block[1].extra.user];
}

static inline uint32_t *stored_ids(const union pchlb_line *block)
{
	return (uint32_t *)(stored_service(block) + 1);
}

struct packed user_part_settings(const struct service *service);
size_t user_part_bytes(const struct service *service, const struct packed *settings);
/* The block has room at its offset "user". */
void user_part_encode(union pchlb_line *block, const struct service *service,
		      const struct packed *settings);
/* The service, but for what the block's other parts hold. */
struct service user_part_decode(const struct balancer *balancer, const union pchlb_line *block);

#endif
