/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The address of a service: its VIP or prefix of VIPs, its protocol and its ports. */
#ifndef PCHLB_MODEL_ADDRESS_SERVICE_KEY_H
#define PCHLB_MODEL_ADDRESS_SERVICE_KEY_H

#include "abi/service.h"
#include "abi/tally.h"
#include "address.h"

struct service_key {
	union pchlb_addr vip; /* of a prefix, the first */
	uint16_t port_min, port_max; /* 0 and 65535 for "any" */
	uint8_t proto;
	uint8_t host_bits; /* those that vary in its prefix; 0 for a single VIP */
};

#define MAX_ADDRESSES PCHLB_MAX_ADDRESSES

struct service_keys {
	struct service_key *items; /* grown by append() */
	uint32_t count;
};

void service_keys_free(struct service_keys *keys);
/* Adds those of a text that may have several ports or protocols, like 198.18.0.1:53,853/tcp+udp. */
int service_keys_parse(const char *value, struct service_keys *keys);
bool service_keys_have(const struct service_keys *keys, const struct service_key *key);

int service_key_parse(const char *value, struct service_key *key);
struct text service_key_text(const struct service_key *key);
int service_key_compare(const struct service_key *a, const struct service_key *b);
struct prefix service_key_vips(const struct service_key *key);
/* Whether they have the same VIP, or the same prefix of VIPs. */
bool service_keys_share_vips(const struct service_key *a, const struct service_key *b);
int by_service_key(const void *a, const void *b);

/* These take sorted keys that are @stride bytes apart. */

/* Refuses ranges that overlap without one inside the other. */
int check_overlaps(const struct service_key *keys, size_t count, size_t stride, size_t *clash);
/*
 * The key of the service that takes packets to @to, or NULL. With a @proto of 0, any on that VIP.
 */
const struct service_key *service_key_match(const struct service_key *keys, size_t count,
					    size_t stride, const struct endpoint *to,
					    uint8_t proto);

#endif
