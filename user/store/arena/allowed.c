// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "allowed.h"

struct stored_allow {
	uint32_t count;
	struct prefix prefixes[];
};

static struct pchlb_range *stored_ranges(const union pchlb_line *block)
{
	return (struct pchlb_range *)&block[block[2].affinity.allowed];
}

static struct stored_allow *stored_allow(const union pchlb_line *block)
{
	return (struct stored_allow *)(stored_ranges(block) + block[2].affinity.allowed_count);
}

size_t allowed_bytes(uint32_t count)
{
	if (!count)
		return 0;
	return sizeof(struct stored_allow) +
	       count * (sizeof(struct pchlb_range) + sizeof(struct prefix));
}

void allowed_encode(union pchlb_line *block, const struct service *service)
{
	const struct allow *allow = &service->allow;

	if (!allow->count)
		return;
	block[2].affinity.allowed_count =
		allow_ranges(allow, &service->key.vip, stored_ranges(block));
	stored_allow(block)->count = allow->count;
	memcpy(stored_allow(block)->prefixes, allow->prefixes,
	       allow->count * sizeof(struct prefix));
}

struct allow allowed_in(const union pchlb_line *block)
{
	if (!block->service.has_allow)
		return (struct allow){};
	return (struct allow){ stored_allow(block)->prefixes, stored_allow(block)->count };
}
