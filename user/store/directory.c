// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "directory.h"

struct directory {
	uint32_t *buckets;
	uint32_t mask;
};

static struct directory directory_at(const struct balancer *balancer, uint64_t root)
{
	return (struct directory){ (uint32_t *)&balancer->arena[(uint32_t)root], root >> 32 };
}

static uint64_t hash_of(const struct service_key *key)
{
	if (key->port_min != key->port_max)
		return pchlb_directory_hash(&key->vip, 0, 0);
	return pchlb_directory_hash(&key->vip, key->proto, key->port_min);
}

struct entries directory_list(const struct balancer *balancer)
{
	struct directory directory = directory_at(balancer, balancer->state->root);
	struct entries entries = {};

	for_each(bucket, directory.buckets, directory.mask + 1) {
		const union pchlb_line *block = bucket_block(balancer, *bucket);

		if (*bucket && block->service.proto)
			*append(entries.items, entries.count) =
				(struct entry){ block_key(block), block };
	}
	sort(entries.items, entries.count, sizeof(struct entry), by_service_key);
	return entries;
}

void entries_free(struct entries *entries)
{
	free(entries->items);
}

/* The bucket that holds @key, or else the empty one where it would go. */
static uint32_t *find_bucket(const struct balancer *balancer, struct directory directory,
			     const struct service_key *key)
{
	for (uint32_t i = pchlb_directory_home(hash_of(key));; i++) {
		uint32_t *bucket = &directory.buckets[i & directory.mask];
		struct service_key held = block_key(bucket_block(balancer, *bucket));

		if (!*bucket || !service_key_compare(&held, key))
			return bucket;
	}
}

uint32_t *directory_bucket(const struct balancer *balancer, const struct service_key *key)
{
	uint32_t *bucket =
		find_bucket(balancer, directory_at(balancer, balancer->state->root), key);

	return *bucket ? bucket : NULL;
}

bool directory_is_unaffected(const union pchlb_line *before, const union pchlb_line *after)
{
	return before->service.pool == after->service.pool &&
	       before->service.hash == after->service.hash;
}

static bool starts_vip(const struct entries *entries, size_t i)
{
	return !i || !pchlb_addr_equal(&entries->items[i - 1].key.vip, &entries->items[i].key.vip);
}

static uint32_t count_vips(const struct entries *entries)
{
	uint32_t vips = 0;

	for (size_t i = 0; i < entries->count; i++)
		vips += starts_vip(entries, i);
	return vips;
}

static uint32_t count_buckets(const struct entries *entries)
{
	uint32_t buckets = 16 * PCHLB_LINE_WORDS;

	while (buckets < 4 * (entries->count + count_vips(entries)))
		buckets *= 2;
	return buckets;
}

uint32_t directory_lines(const struct entries *entries)
{
	return count_buckets(entries) / PCHLB_LINE_WORDS + count_vips(entries);
}

static void insert(struct balancer *balancer, struct directory directory,
		   const union pchlb_line *block)
{
	struct service_key key = block_key(block);

	*find_bucket(balancer, directory, &key) =
		pchlb_directory_tag(hash_of(&key)) | block->service.line;
}

static int compare_widths(const void *a, const void *b)
{
	const struct service_key *x = a, *y = b;

	return COMPARE(x->port_max - x->port_min, y->port_max - y->port_min);
}

/* Sums up the services of the VIP that starts at @first. */
static struct pchlb_service vip_entry(const struct entries *entries, size_t first, uint32_t line)
{
	struct pchlb_service vip = {
		.vip = entries->items[first].key.vip,
		.port_max = UINT16_MAX,
		.line = line,
		.pool = PCHLB_POOL_EMPTY,
	};
	uint32_t services[PCHLB_PROTO_COUNT] = {};

	for (size_t i = first; i < entries->count && (i == first || !starts_vip(entries, i)); i++) {
		const struct pchlb_service *service = &entries->items[i].block->service;
		uint32_t proto = pchlb_proto_index(service->proto);
		bool alone = !services[proto]++;

		vip.pool = min(vip.pool, service->pool);
		vip.fragment_ports[proto] =
			alone && service->hash != PCHLB_HASH_5_TUPLE ? service->port_max : 0;
	}
	return vip;
}

uint64_t directory_write(struct balancer *balancer, uint32_t line, const struct entries *entries)
{
	struct entry *narrow_first __free =
		duplicate(entries->items, entries->count, sizeof(struct entry));
	uint32_t buckets = count_buckets(entries);
	uint64_t root = (uint64_t)(buckets - 1) << 32 | line;
	struct directory directory = directory_at(balancer, root);

	memset(directory.buckets, 0, buckets * sizeof(*directory.buckets));
	sort(narrow_first, entries->count, sizeof(struct entry), compare_widths);
	for_each(entry, narrow_first, entries->count)
		insert(balancer, directory, entry->block);

	line += buckets / PCHLB_LINE_WORDS;
	for (size_t i = 0; i < entries->count; i++) {
		if (!starts_vip(entries, i))
			continue;
		balancer->arena[line].service = vip_entry(entries, i, line);
		insert(balancer, directory, &balancer->arena[line++]);
	}
	return root;
}
