/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The query of a DNS check, and the verdict on its reply (RFC 1035). */
#ifndef PCHLB_MODEL_CHECK_DNS_H
#define PCHLB_MODEL_CHECK_DNS_H

#include <arpa/nameser.h>

#include "base/compiler.h"

struct dns_query {
	size_t size;
	uint8_t data[NS_HFIXEDSZ + NS_MAXCDNAME + NS_QFIXEDSZ];
};

extern const char *const dns_type_names[];

/* @type is a position in dns_type_names. Fails if @name is not a domain name. */
int dns_query_make(struct dns_query *query, uint16_t id, const char *name, uint8_t type);
/* Fails, with the reason, unless @reply answers query @id with no error. */
int dns_check_reply(uint16_t id, const uint8_t *reply, size_t size);

#endif
