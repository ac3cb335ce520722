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
		return pchlb_directory_hash(&key->vip, key->host_bits, 0, 0);
	return pchlb_directory_hash(&key->vip, key->host_bits, key->proto, key->port_min);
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
	return !i || !service_keys_share_vips(&entries->items[i - 1].key, &entries->items[i].key);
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
	return PCHLB_SIZES_LINES + count_buckets(entries) / PCHLB_LINE_WORDS + count_vips(entries);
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

/* What the services on a VIP or prefix, and on the prefixes around it, have in common. */
struct summary {
	struct prefix vips;
	struct pchlb_service entry;
	uint32_t services[PCHLB_PROTO_COUNT];
};

/* For the VIP or prefix that starts at @first. @outer is that of the prefix around it, or NULL. */
static struct summary summarise(const struct entries *entries, size_t first,
				const struct summary *outer)
{
	const struct service_key *key = &entries->items[first].key;
	struct summary sum = { .entry = { .port_max = UINT16_MAX, .pool = PCHLB_POOL_EMPTY } };

	if (outer)
		sum = *outer;
	sum.vips = service_key_vips(key);
	sum.entry.vip = key->vip;
	sum.entry.host_bits = key->host_bits;
	for (size_t i = first; i < entries->count && (i == first || !starts_vip(entries, i)); i++) {
		const struct pchlb_service *service = &entries->items[i].block->service;
		uint32_t proto = pchlb_proto_index(service->proto);
		bool alone = !sum.services[proto]++;

		sum.entry.pool = min(sum.entry.pool, service->pool);
		sum.entry.fragment_ports[proto] =
			alone && service->hash != PCHLB_HASH_5_TUPLE ? service->port_max : 0;
	}
	return sum;
}

static void write_vip_entries(struct balancer *balancer, struct directory directory, uint32_t line,
			      const struct entries *entries)
{
	struct summary nested[PCHLB_V6_SIZES];
	size_t depth = 0;

	for (size_t i = 0; i < entries->count; i++) {
		if (!starts_vip(entries, i))
			continue;
		while (depth && !prefix_has(&nested[depth - 1].vips, &entries->items[i].key.vip))
			depth--;
		nested[depth] = summarise(entries, i, depth ? &nested[depth - 1] : NULL);
		balancer->arena[line].service = nested[depth++].entry;
		balancer->arena[line].service.line = line;
		insert(balancer, directory, &balancer->arena[line++]);
	}
}

static void write_prefix_sizes(uint32_t *words, const struct entries *entries)
{
	bool used[2][PCHLB_V6_SIZES] = {};

	for_each(entry, entries->items, entries->count)
		used[pchlb_addr_is_v4(&entry->key.vip)][entry->key.host_bits] = true;
	for (int v4 = false; v4 <= true; v4++) {
		uint32_t *next = words + (v4 ? 0 : PCHLB_V4_SIZES);

		for (uint32_t host_bits = 1; host_bits < PCHLB_V6_SIZES; host_bits++)
			if (used[v4][host_bits])
				*next++ = host_bits;
	}
}

uint64_t directory_write(struct balancer *balancer, uint32_t line, const struct entries *entries)
{
	struct entry *narrow_first __free =
		duplicate(entries->items, entries->count, sizeof(struct entry));
	uint32_t buckets = count_buckets(entries);
	uint64_t root = (uint64_t)(buckets - 1) << 32 | (line + PCHLB_SIZES_LINES);
	struct directory directory = directory_at(balancer, root);

	memset(&balancer->arena[line], 0, directory_lines(entries) * sizeof(*balancer->arena));
	write_prefix_sizes((uint32_t *)&balancer->arena[line], entries);
	sort(narrow_first, entries->count, sizeof(struct entry), compare_widths);
	for_each(entry, narrow_first, entries->count)
		insert(balancer, directory, entry->block);
	write_vip_entries(balancer, directory, (uint32_t)root + buckets / PCHLB_LINE_WORDS,
			  entries);
	return root;
}

static void add_to_filter(struct pchlb_vip_filter *filter, const struct service_key *key)
{
	bool v4 = pchlb_addr_is_v4(&key->vip);
	uint8_t *bytes = filter->may_be_vip[v4];
	union pchlb_addr vip = key->vip;

	if (key->host_bits >= PCHLB_FILTER_BITS) {
		memset(bytes, true, sizeof(filter->may_be_vip[v4]));
		return;
	}
	for (uint32_t host = 0; host < 1U << key->host_bits; host++) {
		vip.words[3] = key->vip.words[3] | __cpu_to_be32(host);
		bytes[pchlb_filter_index(&vip, v4)] = true;
	}
}

void directory_publish(struct balancer *balancer, uint64_t root, const struct entries *entries)
{
	struct pchlb_vip_filter wanted = {};
	volatile uint8_t *live = (uint8_t *)&balancer->state->vip_filter;
	const uint8_t *bytes = (uint8_t *)&wanted;

	for (size_t i = 0; i < entries->count; i++)
		if (starts_vip(entries, i))
			add_to_filter(&wanted, &entries->items[i].key);
	for (size_t i = 0; i < sizeof(wanted); i++)
		if (bytes[i] && !live[i])
			live[i] = true;
	__atomic_store_n(&balancer->state->root, root, __ATOMIC_SEQ_CST);
	for (size_t i = 0; i < sizeof(wanted); i++)
		if (!bytes[i] && live[i])
			live[i] = false;
}
