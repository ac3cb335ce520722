// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

#include "abi/nat.h"
#include "held.h"

/* clang-format off */
#define ADDRESSES(end, table, name) { MAP_FLOW_ENDS, name, BPF_MAP_TYPE_ARRAY, sizeof(uint32_t), \
	sizeof(union pchlb_addr), BPF_F_MMAPABLE | BPF_F_INNER_MAP, PCHLB_ADDRESSES_INDEX(end, table) }
#define FLOW_TABLE(table, name, stem) \
	[HELD_FLOWS + (table)] = { MAP_TRACKED, name, BPF_MAP_TYPE_ARRAY, \
		sizeof(uint32_t), sizeof(struct pchlb_flow_line), BPF_F_MMAPABLE, table }, \
	[HELD_CLIENTS6 + (table)] = ADDRESSES(PCHLB_CLIENT_END, table, stem "_addr"), \
	[HELD_VIPS + (table)] = ADDRESSES(PCHLB_VIP_END, table, stem "_vip")
#define STUBS(table, name) [HELD_STUBS + (table)] = { MAP_STUBS, name, BPF_MAP_TYPE_ARRAY, \
	sizeof(uint32_t), sizeof(union pchlb_stub), BPF_F_MMAPABLE | BPF_F_INNER_MAP, table }
/* clang-format on */

#define NAT_KINDS (1 << HELD_NATS | 1 << HELD_NAT_INDEX)

/* The kernel takes a map into a holder only if it is like the one that the programs declare. */
static const struct shape {
	const char *holder, *name;
	enum bpf_map_type type;
	uint32_t key_size, value_size, flags;
	uint32_t index; /* in the holder */
} shapes[] = {
	FLOW_TABLE(PCHLB_FLOW_TABLE, "pchlb_flows", "pchlb_flow"),
	FLOW_TABLE(PCHLB_MOVED_TABLE, "pchlb_moved", "pchlb_move"),
	FLOW_TABLE(PCHLB_CLIENT_TABLE, "pchlb_clients", "pchlb_cli"),
	FLOW_TABLE(PCHLB_QUIC_TABLE, "pchlb_quic_ids", "pchlb_quic"),
	[HELD_NATS] = { MAP_NATS, "pchlb_nat", BPF_MAP_TYPE_ARRAY, sizeof(uint32_t),
			sizeof(struct pchlb_nat), BPF_F_MMAPABLE },
	[HELD_NAT_INDEX] = { MAP_NAT_LINKS, "pchlb_nat_index", BPF_MAP_TYPE_HASH,
			     sizeof(struct pchlb_tuple), sizeof(uint32_t) },
	[HELD_NAT_HINTS] = { MAP_NAT_HINTS, "pchlb_nat_hint", BPF_MAP_TYPE_ARRAY, sizeof(uint32_t),
			     sizeof(struct pchlb_nat_hints), BPF_F_MMAPABLE },
	[HELD_TALLIES] = { MAP_TALLIES, "pchlb_tally", BPF_MAP_TYPE_ARRAY, sizeof(uint32_t),
			   sizeof(struct pchlb_tally), BPF_F_MMAPABLE | BPF_F_INNER_MAP },
	STUBS(PCHLB_STUBS_OF_FLOWS, "pchlb_flow_stub"),
	STUBS(PCHLB_STUBS_OF_TRANSLATIONS, "pchlb_nat_stub"),
};

static uint32_t entries_of(enum held_kind kind, const struct pchlb_limits *limits)
{
	switch ((enum held_kind)(kind - shapes[kind].index)) {
	case HELD_FLOWS:
		return PCHLB_FLOW_LINES(limits->flows);
	case HELD_CLIENTS6:
	case HELD_VIPS:
		return PCHLB_FLOW_ENTRIES(limits->flows);
	case HELD_NAT_INDEX:
		return PCHLB_DIRECTIONS * limits->nat_flows;
	case HELD_NATS:
	case HELD_NAT_HINTS:
		return max(limits->nat_flows, PCHLB_MIN_NAT_CHUNK);
	case HELD_TALLIES:
		return PCHLB_IDS(limits->backends);
	case HELD_STUBS:
		return shapes[kind].index ? limits->nat_flows : PCHLB_FLOW_ENTRIES(limits->flows);
	}
	return 0;
}

static int find_chunk(const struct balancer *balancer, enum held_kind kind, uint32_t chunk, int *fd)
{
	const struct shape *shape = &shapes[kind];
	uint32_t id, index = shape->index + chunk;

	*fd = -1;
	if (balancer->old.find_held) {
		const struct map *map = chunk ? NULL : balancer->old.find_held(balancer, kind);

		if (!map)
			return 0;
		*fd = fcntl(map->fd, F_DUPFD_CLOEXEC, 0);
	} else if (!bpf_map_lookup_elem(maps_fd(&balancer->maps, shape->holder), &index, &id)) {
		*fd = bpf_map_get_fd_by_id(id);
	} else if (errno == ENOENT) {
		return 0;
	}
	return *fd < 0 ? fail_system("cannot open the map %s", shape->name) : 0;
}

int held_find(const struct balancer *balancer, enum held_kind kind, int *fd)
{
	return find_chunk(balancer, kind, 0, fd);
}

int held_open(struct held *held, const struct balancer *balancer, enum held_kind kind,
	      uint32_t chunk, bool writable)
{
	struct map map;
	int fd;

	*held = (struct held){};
	if (find_chunk(balancer, kind, chunk, &fd))
		return -1;
	if (fd < 0)
		return 0;
	if (map_open(&map, fd))
		return -1;
	*held = (struct held){ map_into_memory(&map, writable), map_bytes(&map),
			       map.info.value_size, map.info.id };
	close_fd(&map.fd);
	return held->memory ? 0 : -1;
}

void held_close(struct held *held)
{
	if (held->memory)
		munmap(held->memory, held->bytes);
}

int held_put(struct balancer *balancer, enum held_kind kind, uint32_t offset, int fd)
{
	uint32_t index = shapes[kind].index + offset;

	if (bpf_map_update_elem(maps_fd(&balancer->maps, shapes[kind].holder), &index, &fd,
				BPF_ANY))
		return fail_system("cannot give the programs the map %s", shapes[kind].name);
	return 0;
}

static int make(const struct shape *shape, uint32_t value_size, uint32_t entries)
{
	LIBBPF_OPTS(bpf_map_create_opts, options, .map_flags = shape->flags);
	int fd = bpf_map_create(shape->type, shape->name, shape->key_size, value_size, entries,
				&options);

	return fd < 0 ? fail_system("cannot make the map %s", shape->name) : fd;
}

int held_make(enum held_kind kind, const struct pchlb_limits *limits)
{
	return make(&shapes[kind], shapes[kind].value_size, entries_of(kind, limits));
}

int held_make_chunk(enum held_kind kind, int translations)
{
	struct bpf_map_info like = map_info(translations);

	return make(&shapes[kind], kind == HELD_NATS ? like.value_size : shapes[kind].value_size,
		    like.max_entries);
}

uint32_t held_chunk_size(const struct balancer *balancer)
{
	int fd __cleanup(close_fd) = -1;

	return held_find(balancer, HELD_NATS, &fd) ? 0 : map_info(fd).max_entries;
}

static int provide(struct balancer *balancer, enum held_kind kind)
{
	int fd __cleanup(close_fd) = -1;

	if (held_find(balancer, kind, &fd))
		return -1;
	if (fd >= 0)
		return 0;
	fd = held_make(kind, &balancer->state->limits);
	return fd < 0 ? -1 : held_put(balancer, kind, 0, fd);
}

static int provide_chunk(struct balancer *balancer, enum held_kind kind, uint32_t chunk, int like)
{
	int fd __cleanup(close_fd) = -1;

	if (find_chunk(balancer, kind, chunk, &fd))
		return -1;
	if (fd >= 0)
		return 0;
	fd = held_make_chunk(kind, like);
	return fd < 0 ? -1 : held_put(balancer, kind, chunk, fd);
}

int held_provide_chunks(struct balancer *balancer, uint32_t translations)
{
	uint32_t size = held_chunk_size(balancer);
	int first __cleanup(close_fd) = -1;

	if (!size || held_find(balancer, HELD_NATS, &first))
		return fail("cannot open the table of translations");
	for (uint32_t chunk = 0; chunk < DIV_ROUND_UP(translations, size); chunk++)
		if (provide_chunk(balancer, HELD_NATS, chunk, first) ||
		    provide_chunk(balancer, HELD_NAT_HINTS, chunk, first))
			return -1;
	return 0;
}

/* Sets the bit of each kind of map that @service needs for its entries in @table. */
static uint32_t kinds_for(const struct service *service, enum pchlb_flow_table table)
{
	uint32_t kinds = 1 << (HELD_FLOWS + table);

	if (!pchlb_addr_is_v4(&service->key.vip) || table == PCHLB_QUIC_TABLE)
		kinds |= 1 << (HELD_CLIENTS6 + table);
	if (service->key.host_bits && table == PCHLB_FLOW_TABLE)
		kinds |= 1 << (HELD_VIPS + table);
	return kinds;
}

static int provide_all(struct balancer *balancer, uint32_t kinds)
{
	for (int kind = 0; kind < (int)ARRAY_SIZE(shapes); kind++)
		if (kinds >> kind & 1 && provide(balancer, kind))
			return -1;
	return 0;
}

int held_provide_table(struct balancer *balancer, enum pchlb_flow_table table,
		       const struct service *service)
{
	return provide_all(balancer, kinds_for(service, table));
}

int held_provide(struct balancer *balancer, const struct plan *plan)
{
	uint32_t kinds = 0;

	for_each(change, plan->changes, plan->count) {
		const struct service *service = change->after;

		if (!service)
			continue;
		if (pchlb_mode_is_nat(service->options.mode))
			kinds |= NAT_KINDS;
		for (int table = 0; table < PCHLB_FLOW_TABLES; table++)
			if (service_uses_table(service, table))
				kinds |= kinds_for(service, table);
	}
	if (provide_all(balancer, kinds))
		return -1;
	if (!(kinds & NAT_KINDS) || balancer->state->nat_size == balancer->state->limits.nat_flows)
		return 0;
	if (held_provide_chunks(balancer, balancer->state->limits.nat_flows))
		return -1;
	balancer->state->nat_size = balancer->state->limits.nat_flows;
	return 0;
}

int held_share(struct balancer *to, const struct balancer *from, enum held_kind kind)
{
	uint32_t chunks = kind == HELD_NATS || kind == HELD_NAT_HINTS ? PCHLB_NAT_CHUNKS : 1;

	for (uint32_t chunk = 0; chunk < chunks; chunk++) {
		int fd __cleanup(close_fd) = -1;

		if (find_chunk(from, kind, chunk, &fd))
			return -1;
		if (fd < 0)
			break;
		if (held_put(to, kind, chunk, fd))
			return -1;
	}
	return 0;
}
