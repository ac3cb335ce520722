// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>

#include "keepalived_group.h"

#define MAX_RANGE_BITS 12

static uint32_t low_bits(const union pchlb_addr *addr)
{
	return ntohl(addr->words[3]);
}

/* @end is a whole address, or only the last byte of IPv4 or the last group of IPv6. */
static int parse_end(const char *end, const union pchlb_addr *first, union pchlb_addr *last)
{
	bool v4 = pchlb_addr_is_v4(first);
	uint32_t mask = v4 ? UINT8_MAX : UINT16_MAX;
	uint64_t number;

	if (strpbrk(end, ".:"))
		return addr_parse(end, last);
	if (parse_number(text("%s%s", v4 ? "" : "0x", end).s, 0, mask, &number))
		return -1;
	*last = *first;
	last->words[3] = htonl((low_bits(first) & ~mask) | number);
	return 0;
}

static int parse_bounds(const char *word, union pchlb_addr *first, union pchlb_addr *last)
{
	size_t len = strcspn(word, "-/");
	uint64_t length;

	if (addr_parse(text("%.*s", (int)len, word).s, first))
		return -1;
	*last = *first;
	if (word[len] != '/')
		return word[len] ? parse_end(word + len + 1, first, last) : 0;
	if (parse_number(word + len + 1, 0, 8 * addr_size(first), &length))
		return -1;
	length += pchlb_addr_is_v4(first) ? V4_PREFIX_BITS : 0;
	*last = prefix_last(&(struct prefix){ *first, length });
	return addr_parse(addr_text(last).s, last);
}

int vip_range_parse(struct statement *line, struct endpoint *vip, uint32_t *count)
{
	union pchlb_addr *first = &vip->addr, last;

	if (parse_bounds(statement_word(line, 0), first, &last) || port_of(line, 1, &vip->port))
		return -1;
	/* Both ends are unicast, and a range is too short to span the addresses that are not. */
	if (memcmp(first, &last, sizeof(last) - sizeof(last.words[3])) != 0 ||
	    addr_compare(first, &last) > 0 || (low_bits(&last) - low_bits(first)) >> MAX_RANGE_BITS)
		return fail("a range must rise, and have at most %d addresses",
			    1 << MAX_RANGE_BITS);
	*count = low_bits(&last) - low_bits(first) + 1;
	return 0;
}
