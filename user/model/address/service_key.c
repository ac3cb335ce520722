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

void service_keys_free(struct service_keys *keys)
{
	free(keys->items);
	*keys = (struct service_keys){};
}

bool service_keys_have(const struct service_keys *keys, const struct service_key *key)
{
	for_each(each, keys->items, keys->count)
		if (!service_key_compare(each, key))
			return true;
	return false;
}

static int add_ports(const char *ports, struct service_key key, struct service_keys *keys)
{
	char *copy __free = duplicate(ports, strlen(ports) + 1, 1);

	for (char *rest = copy; rest;) {
		key.port_min = 0;
		if (parse_ports(trim(strsep(&rest, ",")), &key))
			return -1;
		if (service_keys_have(keys, &key))
			return fail("%s is given twice", service_key_text(&key).s);
		if (keys->count == MAX_ADDRESSES)
			return fail(
				"a service can have at most %d addresses; use a range of ports or "
				"a prefix",
				MAX_ADDRESSES);
		*append(keys->items, keys->count) = key;
	}
	return 0;
}

static int parse_service_keys(char *value, struct service_keys *keys)
{
	struct prefix vips;
	char *ports, *names;

	if (vips_split(trim(value), &vips, &ports, &names))
		return -1;
	do {
		int proto = names ? proto_parse(strsep(&names, "+")) : PCHLB_TCP;

		if (proto < 0)
			return -1;
		if (!ports)
			return fail("it has no port; write one like " SERVICE_EXAMPLES);
		if (add_ports(ports,
			      (struct service_key){ vips.addr, .proto = proto,
						    .host_bits = 128 - vips.bits },
			      keys))
			return -1;
	} while (names);
	return 0;
}

int service_keys_parse(const char *value, struct service_keys *keys)
{
	char *copy __free = duplicate(value, strlen(value) + 1, 1);

	return parse_service_keys(copy, keys) ? fail_in("bad service %s", quoted(value).s) : 0;
}

int service_key_parse(const char *value, struct service_key *key)
{
	struct service_keys keys __cleanup(service_keys_free) = {};

	*key = (struct service_key){};
	if (service_keys_parse(value, &keys))
		return -1;
	if (keys.count != 1)
		return fail("%s has several ports or protocols; give one of them", quoted(value).s);
	*key = keys.items[0];
	return 0;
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
