// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "base/error.h"
#include "base/text.h"
#include "dns.h"

/* The maps store a position in these, so a new type goes at the end. */
const char *const dns_type_names[] = { "soa", "a",   "aaaa", "ns",  "cname",
				       "mx",  "txt", "srv",  "ptr", NULL };
static const uint16_t type_numbers[] = { ns_t_soa, ns_t_a,   ns_t_aaaa, ns_t_ns, ns_t_cname,
					 ns_t_mx,  ns_t_txt, ns_t_srv,	ns_t_ptr };

int dns_query_make(struct dns_query *query, uint16_t id, const char *name, uint8_t type)
{
	const HEADER header = { .id = id, .rd = true, .qdcount = htons(1) };
	const uint16_t question[] = { htons(type_numbers[type]), htons(ns_c_in) };
	uint8_t *at = mempcpy(query->data, &header, sizeof(header));

	if (strcmp(plain_or_quoted(name).s, name) != 0 || ns_name_pton(name, at, NS_MAXCDNAME) < 0)
		return fail("the query %s is not a domain name; write one like www.example.com",
			    quoted(name).s);
	while (*at)
		at += *at + 1;
	at = mempcpy(at + 1, question, sizeof(question));
	query->size = at - query->data;
	return 0;
}

int dns_check_reply(uint16_t id, const uint8_t *reply, size_t size)
{
	static const char *const errors[] = { "NOERROR",  "FORMERR", "SERVFAIL",
					      "NXDOMAIN", "NOTIMP",  "REFUSED" };
	HEADER header = {};

	if (size >= sizeof(header))
		memcpy(&header, reply, sizeof(header));
	if (!header.qr || header.id != id)
		return fail("the reply is not a DNS answer to the query");
	if (header.rcode >= ARRAY_SIZE(errors))
		return fail("the answer has error code %d", header.rcode);
	return header.rcode ? fail("the answer is %s", errors[header.rcode]) : 0;
}
