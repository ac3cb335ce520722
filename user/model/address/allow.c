// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <endian.h>

#include "allow.h"

int allow_add(struct allow *allow, const char *value)
{
	char *copy __free = duplicate(value, strlen(value) + 1, 1);

	for (char *rest = copy; rest;) {
		const char *item = strsep(&rest, ",");

		item += strspn(item, " ");
		if (!strcasecmp(item, ALLOW_ANY))
			return fail("'" ALLOW_ANY
				    "' stands for no list, so it cannot be in one; give it alone");
		if (prefix_parse(item, append(allow->prefixes, allow->count)))
			return -1;
	}
	return 0;
}

void allow_sort(struct allow *allow)
{
	uint32_t kept = 0;

	sort(allow->prefixes, allow->count, sizeof(*allow->prefixes), by_prefix);
	for_each(prefix, allow->prefixes, allow->count)
		if (!kept || by_prefix(prefix, &allow->prefixes[kept - 1]))
			allow->prefixes[kept++] = *prefix;
	allow->count = kept;
}

int allow_check(const struct allow *allow, const union pchlb_addr *vip)
{
	if (allow->count > PCHLB_MAX_ALLOWED)
		return fail("allow: %u prefixes are more than the limit of %u; merge some",
			    allow->count, PCHLB_MAX_ALLOWED);
	if (allow->count && !allow_ranges(allow, vip, NULL))
		return fail(
			"allow: there is no %s prefix, so no client could use the service; add one",
			addr_family_name(vip));
	return 0;
}

bool allow_lists(const struct allow *allow, const struct prefix *prefix)
{
	return search(prefix, allow->prefixes, allow->count, sizeof(*prefix), by_prefix);
}

bool allow_equal(const struct allow *a, const struct allow *b)
{
	if (a->count != b->count)
		return false;
	for (uint32_t i = 0; i < a->count; i++)
		if (by_prefix(&a->prefixes[i], &b->prefixes[i]))
			return false;
	return true;
}

static struct pchlb_range range_of(const struct prefix *prefix)
{
	struct pchlb_range range;

	for (int half = 0; half < 2; half++) {
		int fixed = prefix->bits - 64 * half;

		range.first[half] = be64toh(prefix->addr.halves[half]);
		range.last[half] =
			range.first[half] | (fixed >= 64 ? 0 : UINT64_MAX >> max(fixed, 0));
	}
	return range;
}

uint32_t allow_ranges(const struct allow *allow, const union pchlb_addr *vip,
		      struct pchlb_range *ranges)
{
	struct pchlb_range outer = {};
	uint32_t count = 0;

	for_each(prefix, allow->prefixes, allow->count) {
		struct pchlb_range range = range_of(prefix);

		if (addr_family(&prefix->addr) != addr_family(vip) ||
		    (count &&
		     pchlb_is_at_most(range.last[0], range.last[1], outer.last[0], outer.last[1])))
			continue;
		outer = range;
		if (ranges)
			ranges[count] = range;
		count++;
	}
	return count;
}

struct allow allow_copy(const struct allow *allow)
{
	if (!allow->count)
		return (struct allow){};
	return (struct allow){ duplicate(allow->prefixes, allow->count, sizeof(*allow->prefixes)),
			       allow->count };
}

void allow_free(struct allow *allow)
{
	free(allow->prefixes);
	*allow = (struct allow){};
}
