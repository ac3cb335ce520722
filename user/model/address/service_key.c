// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>

#include "service_key.h"

#define SERVICE_EXAMPLES "198.18.0.1:80/tcp or [2001:db8::1]:443/udp"

static int parse_ports(char *value, struct service_key *key)
{
	char *first;

	if (!strcasecmp(value, "any") || !strcmp(value, "*")) {
		key->port_max = UINT16_MAX;
		return 0;
	}
	/* A name may hold a hyphen, so a range starts with a number. */
	first = strsep(&value, isalpha((unsigned char)*value) ? "" : "-");
	if (port_parse(first, &key->port_min) || port_parse(value ?: first, &key->port_max))
		return isalpha((unsigned char)*first) ?
			       -1 :
			       fail("%s, a range like 8000-8100, or any", failure());
	if (key->port_min > key->port_max)
		return fail("the range runs backwards; write %u-%u", key->port_max, key->port_min);
	return 0;
}

static int parse_service_key(char *value, struct service_key *key)
{
	struct prefix vips;
	char *ports, *name;
	int proto;

	if (vips_split(trim(value), &vips, &ports, &name))
		return -1;
	proto = name ? proto_parse(name) : PCHLB_TCP;
	if (proto < 0)
		return -1;
	*key = (struct service_key){ vips.addr, .proto = proto, .host_bits = 128 - vips.bits };
	if (!ports)
		return fail("it has no port; write one like " SERVICE_EXAMPLES);
	return parse_ports(ports, key);
}

int service_key_parse(const char *value, struct service_key *key)
{
	char *copy __free = duplicate(value, strlen(value) + 1, 1);

	*key = (struct service_key){};
	return parse_service_key(copy, key) ? fail_in("bad service %s", quoted(value).s) : 0;
}

struct text service_key_text(const struct service_key *key)
{
	struct text ports = text("%u", key->port_min);
	struct prefix vips = service_key_vips(key);

	if (!key->port_min)
		ports = text("any");
	else if (key->port_min != key->port_max)
		ports = text("%u-%u", key->port_min, key->port_max);
	return text(pchlb_addr_is_v4(&key->vip) ? "%s:%s/%s" : "[%s]:%s/%s", vips_text(&vips).s,
		    ports.s, proto_name(key->proto));
}

struct prefix service_key_vips(const struct service_key *key)
{
	return (struct prefix){ key->vip, 128 - key->host_bits };
}

bool service_keys_share_vips(const struct service_key *a, const struct service_key *b)
{
	return pchlb_addr_equal(&a->vip, &b->vip) && a->host_bits == b->host_bits;
}

/* A prefix or a range sorts before all that it contains. */
int service_key_compare(const struct service_key *a, const struct service_key *b)
{
	int order = addr_compare(&a->vip, &b->vip)		?:
			    COMPARE(b->host_bits, a->host_bits) ?:
								  COMPARE(a->proto, b->proto);

	return order ?: COMPARE(a->port_min, b->port_min) ?: COMPARE(b->port_max, a->port_max);
}

int by_service_key(const void *a, const void *b)
{
	return service_key_compare(a, b);
}

static const struct service_key *key_at(const struct service_key *keys, size_t i, size_t stride)
{
	return (const void *)((const char *)keys + i * stride);
}

static bool overlaps(const struct service_key *earlier, const struct service_key *key)
{
	return service_keys_share_vips(earlier, key) && earlier->proto == key->proto &&
	       key->port_min <= earlier->port_max;
}

int check_overlaps(const struct service_key *keys, size_t count, size_t stride, size_t *clash)
{
	const struct service_key **around __free = allocate(count, sizeof(void *));
	size_t depth = 0;

	for (size_t i = 0; i < count; i++) {
		const struct service_key *key = key_at(keys, i, stride);

		*clash = i;
		while (depth && !overlaps(around[depth - 1], key))
			depth--;
		if (depth && key->port_max > around[depth - 1]->port_max)
			return fail("services %s and %s share some ports; "
				    "keep the ranges apart, or one wholly inside the other",
				    service_key_text(around[depth - 1]).s, service_key_text(key).s);
		around[depth++] = key;
	}
	return 0;
}

/* How many of the keys sort before @wanted. */
static size_t count_before(const struct service_key *keys, size_t count, size_t stride,
			   const struct service_key *wanted)
{
	size_t low = 0;

	while (low < count) {
		size_t middle = (low + count) / 2;

		if (service_key_compare(key_at(keys, middle, stride), wanted) < 0)
			low = middle + 1;
		else
			count = middle;
	}
	return low;
}

const struct service_key *service_key_match(const struct service_key *keys, size_t count,
					    size_t stride, const struct endpoint *to, uint8_t proto)
{
	const struct service_key *found = NULL;

	for (uint8_t host_bits = 0; !found && host_bits < 8 * addr_size(&to->addr); host_bits++) {
		struct service_key first = { pchlb_addr_network(&to->addr, host_bits),
					     .host_bits = host_bits };

		/* Of nested ranges, the narrowest sorts last. */
		for (size_t i = count_before(keys, count, stride, &first); i < count; i++) {
			const struct service_key *key = key_at(keys, i, stride);

			if (!service_keys_share_vips(key, &first))
				break;
			if (!proto || (key->proto == proto && to->port >= key->port_min &&
				       to->port <= key->port_max))
				found = key;
		}
	}
	return found;
}
