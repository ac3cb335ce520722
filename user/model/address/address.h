/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Addresses of hosts, networks and services, as users write them. Ports are in host order. */
#ifndef PCHLB_MODEL_ADDRESS_ADDRESS_H
#define PCHLB_MODEL_ADDRESS_ADDRESS_H

#include <sys/socket.h>

#include "abi/protocols.h"
#include "base/error.h"
#include "base/memory.h"
#include "base/parse.h"

struct endpoint {
	union pchlb_addr addr;
	uint16_t port; /* 0 if none was given */
};

#define V4_PREFIX_BITS 96 /* of ::ffff: */

struct prefix {
	union pchlb_addr addr;
	uint8_t bits; /* of all 128, for IPv4 too; 0 with a zero address is ::/0 */
};

/* A unicast address that a packet could be sent to. It may end in /32 or /128. */
int addr_parse(const char *value, union pchlb_addr *addr);
struct text addr_text(const union pchlb_addr *addr);
int addr_compare(const union pchlb_addr *a, const union pchlb_addr *b);
/* Moves on to the next address. */
void addr_step(union pchlb_addr *addr);
const char *addr_family_name(const union pchlb_addr *addr);

/* The address as the socket interface wants it. */
int addr_family(const union pchlb_addr *addr);
const void *addr_bytes(const union pchlb_addr *addr);
size_t addr_size(const union pchlb_addr *addr);
union pchlb_addr addr_from_bytes(const void *bytes, size_t size);

/* A number from 1, or a name like "http". */
int port_parse(const char *value, uint16_t *port);

/* ADDR or ADDR:PORT. An IPv6 address needs brackets before a port. */
int endpoint_parse(const char *value, struct endpoint *endpoint);
/* The same, or else HOST or HOST:PORT. Then the address is unset, and *host is a symbol. */
int endpoint_or_host_parse(const char *value, struct endpoint *endpoint, const char **host);
/* ADDR:PORT to listen on, where the address may be 0.0.0.0, left out, or [::]. */
int listener_parse(const char *value, struct endpoint *endpoint);
struct text endpoint_text(const struct endpoint *endpoint);
/* Returns the length. */
socklen_t endpoint_sockaddr(const struct endpoint *endpoint, struct sockaddr_storage *storage);
int endpoint_compare(const struct endpoint *a, const struct endpoint *b);

/* ADDR/BITS, or a bare address. */
int prefix_parse(const char *value, struct prefix *prefix);
union pchlb_addr prefix_mask(const struct prefix *prefix);
struct text prefix_text(const struct prefix *prefix);
bool prefix_has(const struct prefix *prefix, const union pchlb_addr *addr);
union pchlb_addr prefix_last(const struct prefix *prefix);
/* A prefix comes before those inside it. */
int prefix_compare(const struct prefix *a, const struct prefix *b);

/* One VIP, or a prefix of them. Its text has a length only in the latter case. */
int vips_parse(const char *value, struct prefix *vips);
struct text vips_text(const struct prefix *vips);
/*
 * The same before ":PORTS" and "/PROTOCOL". Those are cut out of @value, and are NULL if it lacks
 * them.
 */
int vips_split(char *value, struct prefix *vips, char **ports, char **proto);

/* Returns the number, or -1. */
int proto_parse(const char *value);
const char *proto_name(uint8_t proto);

/* For sort() and search(), on elements that start with what they are sorted by. */
int by_endpoint(const void *a, const void *b);
int by_prefix(const void *a, const void *b);

#endif
