// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/service/quic.h"
#include "server_ids.h"

/* A small table is made sparser, so that nearly every id is in its first bucket. */
#define SPARSE_BUCKETS 1024

static uint32_t count_buckets(uint32_t ids)
{
	uint32_t buckets = PCHLB_LINE_SERVER_IDS;

	while (buckets < 2 * ids || buckets < min(8 * ids, SPARSE_BUCKETS))
		buckets *= 2;
	return buckets;
}

static uint32_t count_lines(uint32_t ids)
{
	return ids ? 1 + count_buckets(ids) / PCHLB_LINE_SERVER_IDS : 0;
}

uint32_t server_ids_lines(const struct service *service)
{
	return count_lines(quic_id_count(service));
}

uint64_t server_ids_reserve(uint32_t backends)
{
	/* A setting has a tag, a length, and here two digits for each byte. */
	return count_lines(backends) * sizeof(union pchlb_line) +
	       backends * (2ULL + 2 * PCHLB_MAX_SERVER_ID);
}

void server_ids_add(union pchlb_line *block, const struct service *service,
		    const struct backend *backend, uint32_t member)
{
	const struct quic_id *id = &backend->options.quic_id;
	union pchlb_line *part = &block[block[2].affinity.server_ids];
	struct pchlb_server_id *buckets = (struct pchlb_server_id *)(part + 1);
	struct pchlb_server_ids *ids = &part->server_ids;
	uint32_t i = pchlb_server_id_home(quic_id_name(id));

	if (!ids->shortest) {
		memset(ids->mask.bytes + 1, 0xff, id->len);
		ids->bucket_mask = count_buckets(quic_id_count(service)) - 1;
		ids->partial = quic_id_count(service) < service->backend_count;
		ids->shortest = 1 + id->len + PCHLB_QUIC_MIN_NONCE;
	}
	while (buckets[i & ids->bucket_mask].member)
		i++;
	if (member)
		buckets[i & ids->bucket_mask] =
			(struct pchlb_server_id){ quic_id_name(id), member };
}
