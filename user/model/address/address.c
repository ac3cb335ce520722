// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <ctype.h>
#include <netdb.h>

#include "address.h"
#include "base/names.h"
#include "base/symbol.h"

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

/* Without the spaces around it. */
static int copy_text(const char *value, struct text *copy)
{
	struct text padded = text("%s", value);

	if (strlen(value) >= sizeof(padded.s))
		return fail("%s is too long for an address", quoted(value).s);
	*copy = text("%s", trim(padded.s));
	return 0;
}

/*
 * Takes "/N" out of an address that may go on with a port or a protocol. Returns the number of host
 * bits that it leaves, which is 0 without one, or -1 if N is no length for the address.
 */
static int cut_length(char *value)
{
	char *slash = strchr(value, '/'), *end;
	bool v6 = strchr(value, ':') != strrchr(value, ':');
	unsigned long longest = v6 ? 128 : 32, length;
	const char *port = v6 ? strstr(value, "]:") : strchr(value, ':');

	if (!slash || !isdigit((unsigned char)slash[1]))
		return 0;
	length = strtoul(slash + 1, &end, 10);
	/* After the port, a number is more likely that of a protocol. */
	if (length > longest || !strchr(":/]", *end) || (length < longest && port && port < slash))
		return -1;
	memmove(slash, end, strlen(end) + 1);
	return (int)(longest - length);
}

/* Like copy_text(), and without a prefix length that says "one host", as 'ip addr' prints it. */
static int copy_host_text(const char *value, struct text *copy)
{
	if (copy_text(value, copy))
		return -1;
	if (cut_length(copy->s))
		return fail("%s has a prefix length, as a network does; give one host's address "
			    "without it",
			    quoted(value).s);
	return 0;
}

static int parse_unicast(const char *value, union pchlb_addr *addr)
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

void addr_step(union pchlb_addr *addr)
{
	for (size_t i = sizeof(*addr); i-- > 0;)
		if (++addr->bytes[i])
			break;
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

/* A minimal system has no /etc/services. These come first, so that all nodes agree on them. */
static const struct known_port {
	const char *name;
	uint16_t port;
} known_ports[] = {
	{ "ftp-data", 20 },
	{ "ftp", 21 },
	{ "ssh", 22 },
	{ "telnet", 23 },
	{ "smtp", 25 },
	{ "domain", 53 },
	{ "dns", 53 },
	{ "tftp", 69 },
	{ "http", 80 },
	{ "www", 80 },
	{ "kerberos", 88 },
	{ "pop3", 110 },
	{ "ntp", 123 },
	{ "imap", 143 },
	{ "imap2", 143 },
	{ "snmp", 161 },
	{ "ldap", 389 },
	{ "https", 443 },
	{ "microsoft-ds", 445 },
	{ "smtps", 465 },
	{ "submissions", 465 },
	{ "syslog", 514 },
	{ "rtsp", 554 },
	{ "submission", 587 },
	{ "ldaps", 636 },
	{ "domain-s", 853 },
	{ "rsync", 873 },
	{ "imaps", 993 },
	{ "pop3s", 995 },
	{ "openvpn", 1194 },
	{ "ms-sql-s", 1433 },
	{ "radius", 1812 },
	{ "radius-acct", 1813 },
	{ "mqtt", 1883 },
	{ "nfs", 2049 },
	{ "squid", 3128 },
	{ "mysql", 3306 },
	{ "ms-wbt-server", 3389 },
	{ "sip", 5060 },
	{ "sip-tls", 5061 },
	{ "postgres", 5432 },
	{ "postgresql", 5432 },
	{ "amqp", 5672 },
	{ "redis", 6379 },
	{ "http-alt", 8080 },
	{ "webcache", 8080 },
	{ "pcsync-https", 8443 },
	{ "memcache", 11211 },
};

/* 0 if it has none. */
static uint16_t port_by_name(const char *name)
{
	const struct servent *entry;

	for_each(known, known_ports, ARRAY_SIZE(known_ports))
		if (!strcasecmp(name, known->name))
			return known->port;
	entry = getservbyname(name, NULL);
	return entry ? ntohs(entry->s_port) : 0;
}

static int unknown_port(const char *name)
{
	struct guess guess = { name };

	for_each(known, known_ports, ARRAY_SIZE(known_ports))
		guess_consider(&guess, known->name);
	return fail("the port %s is not a known name%s", quoted(name).s,
		    guess.name ? guess_text(guess, "").s : "; write a number");
}

int port_parse(const char *value, uint16_t *port)
{
	uint64_t number;

	if (isalpha((unsigned char)*value)) {
		*port = port_by_name(value);
		return *port ? 0 : unknown_port(value);
	}
	if (parse_number(value, 1, UINT16_MAX, &number))
		return fail("the port %s", failure());
	*port = number;
	return 0;
}

int addr_parse(const char *value, union pchlb_addr *addr)
{
	struct text copy;
	char *port;

	if (copy_host_text(value, &copy) || parse_unicast(split_host(copy.s, &port), addr))
		return -1;
	return port ? fail("%s has a port; give the address alone", quoted(value).s) : 0;
}

int endpoint_parse(const char *value, struct endpoint *endpoint)
{
	struct text copy;
	char *port;

	*endpoint = (struct endpoint){};
	if (copy_host_text(value, &copy) ||
	    parse_unicast(split_host(copy.s, &port), &endpoint->addr))
		return -1;
	return port && port_parse(port, &endpoint->port) ? fail_in("%s", quoted(value).s) : 0;
}

int endpoint_or_host_parse(const char *value, struct endpoint *endpoint, const char **host)
{
	struct text copy = text("%s", value);
	char *port = trim(copy.s), *name = strsep(&port, ":");

	*host = NULL;
	if (strlen(value) >= sizeof(copy.s) || !is_host_name(name) || (port && strchr(port, ':')))
		return endpoint_parse(value, endpoint);
	*endpoint = (struct endpoint){};
	*host = symbol(name);
	return port && port_parse(port, &endpoint->port) ? fail_in("%s", quoted(value).s) : 0;
}

static const char *listener_host(const char *host)
{
	if (!*host || !strcmp(host, "*"))
		return "0.0.0.0";
	return strcasecmp(host, "localhost") ? host : "127.0.0.1";
}

int listener_parse(const char *value, struct endpoint *endpoint)
{
	struct text copy;
	char *port;

	*endpoint = (struct endpoint){};
	if (copy_host_text(value, &copy) ||
	    parse_any_addr(listener_host(split_host(copy.s, &port)), &endpoint->addr) || !port)
		return fail("%s is not an address with a port; write it like 127.0.0.1:9344",
			    quoted(value).s);
	return port_parse(port, &endpoint->port);
}

struct text endpoint_text(const struct endpoint *endpoint)
{
	if (!endpoint->port)
		return addr_text(&endpoint->addr);
	return text(pchlb_addr_is_v4(&endpoint->addr) ? "%s:%u" : "[%s]:%u",
		    addr_text(&endpoint->addr).s, endpoint->port);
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

static struct prefix network_of(const struct prefix *prefix)
{
	union pchlb_addr mask = prefix_mask(prefix);

	return (struct prefix){ { .halves = { prefix->addr.halves[0] & mask.halves[0],
					      prefix->addr.halves[1] & mask.halves[1] } },
				prefix->bits };
}

static int check_host_bits(const struct prefix *prefix, const char *written)
{
	struct prefix network = network_of(prefix);

	if (!pchlb_addr_equal(&network.addr, &prefix->addr))
		return fail("%s has host bits set; write %s, or the address alone",
			    quoted(written).s, prefix_text(&network).s);
	return 0;
}

int prefix_parse(const char *value, struct prefix *prefix)
{
	struct text copy;
	uint64_t skipped, bits;
	char *length = copy.s;

	*prefix = (struct prefix){ .bits = 128 };
	if (copy_text(value, &copy) || parse_any_addr(strsep(&length, "/"), &prefix->addr))
		return -1;
	if (!length)
		return 0;
	skipped = strchr(copy.s, ':') ? 0 : V4_PREFIX_BITS;
	if (parse_number(length, 0, 128 - skipped, &bits))
		return fail("%s: the prefix length %s", quoted(value).s, failure());
	prefix->bits = bits + skipped;
	return check_host_bits(prefix, value);
}

struct text prefix_text(const struct prefix *prefix)
{
	return text("%s/%u", addr_text(&prefix->addr).s,
		    prefix->bits - (pchlb_addr_is_v4(&prefix->addr) ? V4_PREFIX_BITS : 0));
}

bool prefix_has(const struct prefix *prefix, const union pchlb_addr *addr)
{
	union pchlb_addr first = pchlb_addr_network(addr, 128 - prefix->bits);

	return addr_family(addr) == addr_family(&prefix->addr) &&
	       (!prefix->bits || pchlb_addr_equal(&first, &prefix->addr));
}

union pchlb_addr prefix_last(const struct prefix *prefix)
{
	union pchlb_addr mask = prefix_mask(prefix);

	return (union pchlb_addr){ .halves = { prefix->addr.halves[0] | ~mask.halves[0],
					       prefix->addr.halves[1] | ~mask.halves[1] } };
}

int prefix_compare(const struct prefix *a, const struct prefix *b)
{
	return addr_compare(&a->addr, &b->addr) ?: COMPARE(a->bits, b->bits);
}

/* @host has no length and no brackets. */
static int parse_vips(const char *host, int host_bits, struct prefix *vips)
{
	struct prefix network, around_v4 = { .bits = 128 - host_bits };
	union pchlb_addr last;

	vips->bits = 128 - host_bits;
	if (!host_bits)
		return parse_unicast(host, &vips->addr);
	if (parse_any_addr(host, &vips->addr))
		return -1;
	network = network_of(vips);
	last = prefix_last(vips);
	/* An IPv6 prefix must not hold the form in which IPv4 addresses are stored. */
	pchlb_addr_set_v4(&around_v4.addr, 0);
	around_v4 = network_of(&around_v4);
	if (!is_unicast(&network.addr) || !is_unicast(&last) ||
	    !prefix_compare(&network, &around_v4))
		return fail("%s holds addresses that are not unicast; give a longer prefix",
			    prefix_text(&network).s);
	return check_host_bits(vips, prefix_text(vips).s);
}

int vips_split(char *value, struct prefix *vips, char **ports, char **proto)
{
	int host_bits = cut_length(value);

	if (host_bits < 0)
		return fail(
			"the number after '/' is no prefix length; write a prefix like "
			"198.18.0.0/28 or [2001:db8::/64] before the port, and a protocol by its name");
	*proto = value;
	return parse_vips(split_host(strsep(proto, "/"), ports), host_bits, vips);
}

int vips_parse(const char *value, struct prefix *vips)
{
	char *port, *proto;
	struct text copy;

	if (copy_text(value, &copy) || vips_split(copy.s, vips, &port, &proto))
		return -1;
	return port || proto ? fail("%s has a port or a protocol; give the address alone",
				    quoted(value).s) :
			       0;
}

struct text vips_text(const struct prefix *vips)
{
	return vips->bits == 128 ? addr_text(&vips->addr) : prefix_text(vips);
}

int proto_parse(const char *value)
{
	int index = parse_name(value, proto_names);

	return index < 0 ? fail("the protocol %s", failure()) : proto_numbers[index];
}

const char *proto_name(uint8_t proto)
{
	if (pchlb_is_transport(proto))
		return proto_names[pchlb_proto_index(proto)];
	return proto == IPPROTO_ICMP || proto == IPPROTO_ICMPV6 ? "icmp" : "other";
}

int by_endpoint(const void *a, const void *b)
{
	return endpoint_compare(a, b);
}

int by_prefix(const void *a, const void *b)
{
	return prefix_compare(a, b);
}
