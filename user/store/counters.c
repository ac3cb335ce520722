// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "counters.h"

#define DROP(id, name, meaning) [PCHLB_##id] = { name, meaning, true },
#define EVENT(id, name, meaning) [PCHLB_##id] = { name, meaning, false },

const struct reason reasons[PCHLB_REASON_COUNT] = { PCHLB_REASONS(DROP, EVENT) };

struct traffic_reader traffic_reader(const struct balancer *balancer)
{
	return (struct traffic_reader){ maps_fd(&balancer->maps, MAP_TRAFFIC), UINT32_MAX };
}

int traffic_read(struct traffic_reader *reader, const struct handle *handle,
		 struct pchlb_traffic *traffic)
{
	const struct pchlb_traffic *total = &reader->chunk.ids[handle->id % PCHLB_CHUNK_IDS];
	uint32_t index = handle->id / PCHLB_CHUNK_IDS;

	if (index != reader->index &&
	    map_sum(reader->fd, index, &reader->chunk, sizeof(reader->chunk)))
		return -1;
	reader->index = index;
	*traffic = (struct pchlb_traffic){ total->packets - handle->base.packets,
					   total->bytes - handle->base.bytes };
	return 0;
}

void traffic_add(struct pchlb_traffic *sum, const struct pchlb_traffic *traffic)
{
	sum->packets += traffic->packets;
	sum->bytes += traffic->bytes;
}

int stats_read(const struct maps *maps, struct pchlb_stats *stats)
{
	return map_sum(maps_fd(maps, MAP_STATS), 0, stats, sizeof(*stats));
}
