// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "address.h"

#define V4_BITS 96 /* of ::ffff: */
#define SERVICE_EXAMPLES "198.18.0.1:80/tcp or [2001:db8::1]:443/udp"

static const char *const proto_names[] = { PCHLB_PROTOS(PCHLB_PROTO_NAME) NULL };
static const uint8_t proto_numbers[] = { PCHLB_PROTOS(PCHLB_PROTO_NUMBER) };

int addr_family(const union pchlb_addr *addr)
{
	return pchlb_addr_is_v4(addr) ? AF_INET : AF_INET6;
}

const char *addr_family_name(const union pchlb_addr *addr)
{
	return pchlb_addr_is_v4(addr) ? "IPv4" : "IPv6";
}

size_t addr_size(const union pchlb_addr *addr)
{
	return pchlb_addr_is_v4(addr) ? sizeof(struct in_addr) : sizeof(struct in6_addr);
}

const void *addr_bytes(const union pchlb_addr *addr)
{
	return addr->bytes + sizeof(*addr) - addr_size(addr);
}

union pchlb_addr addr_from_bytes(const void *bytes, size_t size)
{
	union pchlb_addr addr;

	pchlb_addr_set_v4(&addr, 0);
	size = min(size, sizeof(addr));
	memcpy(addr.bytes + sizeof(addr) - size, bytes, size);
	return addr;
}

static int parse_any_addr(const char *value, union pchlb_addr *addr)
{
	__be32 v4;

	if (inet_pton(AF_INET, value, &v4) == 1)
		pchlb_addr_set_v4(addr, v4);
	else if (inet_pton(AF_INET6, value, addr) != 1)
		return fail("%s is not an IP address; write one like 10.0.0.11 or 2001:db8::11",
			    quoted(value).s);
	return 0;
}

static bool is_unicast(const union pchlb_addr *addr)
{
	uint32_t v4 = ntohl(addr->words[3]);

	if (pchlb_addr_is_v4(addr))
		return v4 && !IN_MULTICAST(v4) && v4 != INADDR_BROADCAST;
	return pchlb_addr_is_set(addr) && addr->bytes[0] != 0xff;
}

int addr_parse(const char *value, union pchlb_addr *addr)
{
	if (parse_any_addr(value, addr))
		return -1;
	if (!is_unicast(addr))
		return fail("%s is not a unicast address; give the address of one host",
			    quoted(value).s);
	return 0;
}

struct text addr_text(const union pchlb_addr *addr)
{
	struct text result;

	inet_ntop(addr_family(addr), addr_bytes(addr), result.s, sizeof(result.s));
	return result;
}

int addr_compare(const union pchlb_addr *a, const union pchlb_addr *b)
{
	return memcmp(a, b, sizeof(*a));
}

static int copy_text(const char *value, struct text *copy)
{
	size_t len = strlen(value);

	if (len >= sizeof(copy->s))
		return fail("%s is too long for an address", quoted(value).s);
	memcpy(copy->s, value, len + 1);
	return 0;
}

/* Cuts @value in two and returns the host. *port becomes NULL if there is none. */
static const char *split_host(char *value, char **port)
{
	char *end = strchr(value, ']');

	if (value[0] == '[' && end && (!end[1] || end[1] == ':')) {
		*port = end[1] ? end + 2 : NULL;
		*end = '\0';
		return value + 1;
	}
	end = strchr(value, ':');
	*port = end && !strchr(end + 1, ':') ? end + 1 : NULL;
	if (*port)
		*end = '\0';
	return value;
}

static int parse_port(const char *value, uint16_t *port)
{
	uint64_t number;

	if (parse_number(value, 1, UINT16_MAX, &number))
		return fail("the port %s", failure());
	*port = number;
	return 0;
}

int endpoint_parse(const char *value, struct endpoint *endpoint)
{
	struct text copy;
	char *port;

	*endpoint = (struct endpoint){};
	if (copy_text(value, &copy) || addr_parse(split_host(copy.s, &port), &endpoint->addr))
		return -1;
	return port && parse_port(port, &endpoint->port) ? fail_in("%s", quoted(value).s) : 0;
}

int listener_parse(const char *value, struct endpoint *endpoint)
{
	struct text copy;
	char *port;

	*endpoint = (struct endpoint){};
	if (copy_text(value, &copy) || parse_any_addr(split_host(copy.s, &port), &endpoint->addr) ||
	    !port)
		return fail("%s is not an address with a port; write it like 127.0.0.1:9344",
			    quoted(value).s);
	return parse_port(port, &endpoint->port);
}

static struct text host_text(const union pchlb_addr *addr)
{
	return text(pchlb_addr_is_v4(addr) ? "%s" : "[%s]", addr_text(addr).s);
}

struct text endpoint_text(const struct endpoint *endpoint)
{
	if (!endpoint->port)
		return addr_text(&endpoint->addr);
	return text("%s:%u", host_text(&endpoint->addr).s, endpoint->port);
}

socklen_t endpoint_sockaddr(const struct endpoint *endpoint, struct sockaddr_storage *storage)
{
	struct sockaddr_in6 *v6 = (struct sockaddr_in6 *)storage;
	struct sockaddr_in *v4 = (struct sockaddr_in *)storage;

	if (pchlb_addr_is_v4(&endpoint->addr)) {
		*v4 = (struct sockaddr_in){ AF_INET,
					    htons(endpoint->port),
					    { endpoint->addr.words[3] } };
		return sizeof(*v4);
	}
	*v6 = (struct sockaddr_in6){ AF_INET6, htons(endpoint->port) };
	memcpy(&v6->sin6_addr, &endpoint->addr, sizeof(v6->sin6_addr));
	return sizeof(*v6);
}

int endpoint_compare(const struct endpoint *a, const struct endpoint *b)
{
	return addr_compare(&a->addr, &b->addr) ?: COMPARE(a->port, b->port);
}

union pchlb_addr prefix_mask(const struct prefix *prefix)
{
	union pchlb_addr mask = {};

	for (unsigned int bit = 0; bit < prefix->bits; bit++)
		mask.bytes[bit / 8] |= 0x80 >> bit % 8;
	return mask;
}

int prefix_parse(const char *value, struct prefix *prefix)
{
	struct prefix network;
	struct text copy;
	uint64_t skipped, bits;
	char *length = copy.s;

	*prefix = (struct prefix){ .bits = 128 };
	if (copy_text(value, &copy) || parse_any_addr(strsep(&length, "/"), &prefix->addr))
		return -1;
	if (!length)
		return 0;
	skipped = strchr(copy.s, ':') ? 0 : V4_BITS;
	if (parse_number(length, 0, 128 - skipped, &bits))
		return fail("%s: the prefix length %s", quoted(value).s, failure());
	prefix->bits = bits + skipped;
	network = *prefix;
	for (int half = 0; half < 2; half++)
		network.addr.halves[half] &= prefix_mask(prefix).halves[half];
	if (!pchlb_addr_equal(&network.addr, &prefix->addr))
		return fail("%s has host bits set; write %s, or the address alone", quoted(value).s,
			    prefix_text(&network).s);
	return 0;
}

struct text prefix_text(const struct prefix *prefix)
{
	return text("%s/%u", addr_text(&prefix->addr).s,
		    prefix->bits - (pchlb_addr_is_v4(&prefix->addr) ? V4_BITS : 0));
}

static int parse_ports(char *value, struct service_key *key)
{
	char *first;

	if (!strcasecmp(value, "any")) {
		key->port_max = UINT16_MAX;
		return 0;
	}
	first = strsep(&value, "-");
	if (parse_port(first, &key->port_min) || parse_port(value ?: first, &key->port_max))
		return fail("%s, a range like 8000-8100, or any", failure());
	if (key->port_min > key->port_max)
		return fail("the range runs backwards; write %u-%u", key->port_max, key->port_min);
	return 0;
}

static int parse_service_key(char *value, struct service_key *key)
{
	char *host = strsep(&value, "/");
	int proto = value ? parse_name(value, proto_names) : PCHLB_TCP_INDEX;
	char *ports;

	if (proto < 0)
		return fail("the protocol %s", failure());
	key->proto = proto_numbers[proto];
	if (addr_parse(split_host(host, &ports), &key->vip))
		return -1;
	if (!ports)
		return fail("it has no port; write one like " SERVICE_EXAMPLES);
	return parse_ports(ports, key);
}

int service_key_parse(const char *value, struct service_key *key)
{
	struct text copy;

	*key = (struct service_key){};
	if (copy_text(value, &copy))
		return -1;
	return parse_service_key(copy.s, key) ? fail_in("bad service %s", quoted(value).s) : 0;
}

const char *proto_name(uint8_t proto)
{
	if (pchlb_is_transport(proto))
		return proto_names[pchlb_proto_index(proto)];
	return proto == IPPROTO_ICMP || proto == IPPROTO_ICMPV6 ? "icmp" : "other";
}

struct text service_key_text(const struct service_key *key)
{
	struct text ports = text("%u", key->port_min);

	if (!key->port_min)
		ports = text("any");
	else if (key->port_min != key->port_max)
		ports = text("%u-%u", key->port_min, key->port_max);
	return text("%s:%s/%s", host_text(&key->vip).s, ports.s, proto_name(key->proto));
}

/* A range sorts before all that it contains. */
int service_key_compare(const struct service_key *a, const struct service_key *b)
{
	int order = addr_compare(&a->vip, &b->vip) ?: COMPARE(a->proto, b->proto);

	return order ?: COMPARE(a->port_min, b->port_min) ?: COMPARE(b->port_max, a->port_max);
}

int by_addr(const void *a, const void *b)
{
	return addr_compare(a, b);
}

int by_endpoint(const void *a, const void *b)
{
	return endpoint_compare(a, b);
}

int by_service_key(const void *a, const void *b)
{
	return service_key_compare(a, b);
}
