/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The part of a block that holds "allow": the ranges that packets search, then the list as given.
 */
#ifndef PCHLB_STORE_ARENA_ALLOWED_H
#define PCHLB_STORE_ARENA_ALLOWED_H

#include "model/service/service.h"

/* The most that a list of @count prefixes takes. */
size_t allowed_bytes(uint32_t count);
/* The block has room at its offset "allowed". */
void allowed_encode(union pchlb_line *block, const struct service *service);
/* The list in the block itself. */
struct allow allowed_in(const union pchlb_line *block);

#endif
