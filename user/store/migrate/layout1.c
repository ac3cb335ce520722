// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "layout1.h"
#include "model/placement/marks.h"
#include "model/service/options.h"
#include "store/arena/ids.h"
#include "store/core/held.h"
#include "store/store.h"

struct reading {
	struct balancer *balancer;
	const union pchlb_line *arena; /* of layout 1 */
};

/* Returns new options of @size bytes, or NULL if there is no text. Moves *at past the text. */
static void *read_named_settings(const struct setting *table, const void *defaults, size_t size,
				 const char **at, size_t len)
{
	void *options = len ? duplicate(defaults, 1, size) : NULL;

	for (const char *end = *at + len; *at < end;) {
		const struct setting *setting = setting_find(table, *at);
		const char *value = *at + strlen(*at) + 1;

		if (setting)
			setting_parse(setting, value, options);
		*at = value + strlen(value) + 1;
	}
	return options;
}

static void read_options(struct service_options *options, const struct pchlb1_service *old)
{
	options->seed = old->seed;
	for (int v4 = false; v4 <= true; v4++)
		options->source[v4] = (struct prefix){ old->source[v4].addr, old->source[v4].bits };
	options->gue_port = old->gue_port;
	options->min_backends = old->min_backends;
	options->tcp_idle = old->tcp_idle;
	options->udp_idle = old->udp_idle;
	options->remember = old->remember;
	options->mode = old->mode;
	options->flows = old->flows;
	options->hash = old->hash;
	options->when_empty = old->when_empty;
}

static struct backend read_backend(const struct reading *reading,
				   const struct pchlb1_stored_backend *old)
{
	const struct pchlb1_backend *record = (const void *)&reading->arena[old->id];
	struct backend backend = backend_default();

	backend.at = (struct endpoint){ record->addr, __be16_to_cpu(record->port) };
	backend.options.weight = old->weight;
	backend.options.shed = old->shed;
	backend.options.state = old->state;
	backend.options.backup = old->backup;
	backend.health = (struct backend_health){ .failing = old->failing,
						  .ramp = old->ramp,
						  .by_command = old->by_command };
	backend.handle = (struct handle){ old->id, record->member };
	backend.source = record->source;
	ids_adopt(reading->balancer, &backend);
	reading->balancer->backends[old->id].base[PCHLB_FROM_CLIENT] = old->base;
	return backend;
}

static struct service read_service(const struct reading *reading,
				   const struct pchlb1_header *header)
{
	const struct pchlb1_service *old =
		(const void *)((const union pchlb_line *)header + header->user);
	const struct pchlb1_stored_backend *backends = (const void *)(old + 1);
	const uint32_t *owners = (const void *)(backends + old->backends);
	const struct pchlb1_mark *marks =
		(const void *)(owners + old->slots[false] + old->slots[true]);
	const char *settings = (const void *)(marks + old->marks);
	struct service service = service_default();

	service.key = (struct service_key){ header->vip, header->port_min, header->port_max,
					    header->proto };
	read_options(&service.options, old);
	service.traffic.of[PCHLB_FROM_CLIENT] = old->traffic;
	for_each(backend, backends, old->backends)
		*append(service.backends, service.backend_count) = read_backend(reading, backend);
	for (int backup = false; backup <= true; backup++) {
		uint32_t count = old->slots[backup];

		service.slots[backup] =
			(struct slots){ duplicate(owners, count, sizeof(*owners)), count };
		owners += count;
	}
	for_each(mark, marks, old->marks)
		*mark_at(&service, mark->slot) =
			(struct mark){ mark->until,
				       mark->below,
				       mark->admit,
				       { mark->formers[0], mark->formers[1] } };
	service.checks = read_named_settings(check_settings, &no_check, sizeof(no_check), &settings,
					     old->check_size);
	service.check_count = service.checks != NULL;
	service.discover = read_named_settings(discover_settings, &no_discover, sizeof(no_discover),
					       &settings, old->discover_size);
	return service;
}

static struct services read_services(const struct reading *reading, uint64_t root)
{
	struct services services = {};

	for_each(bucket, (const uint32_t *)&reading->arena[(uint32_t)root], (root >> 32) + 1) {
		const struct pchlb1_header *header =
			(const void *)&reading->arena[*bucket & PCHLB_ID_MASK];

		if (*bucket && header->proto)
			*append(services.items, services.count) = read_service(reading, header);
	}
	services_sort(&services);
	return services;
}

static const struct map *find_held(const struct balancer *balancer, int kind)
{
	if (kind == HELD_FLOWS + PCHLB_FLOW_TABLE)
		return maps_find(&balancer->maps, PCHLB1_FLOWS_MAP);
	/* Until its first NAT service, layout 1 has NAT maps of one element. */
	if (!balancer->state->nat_size || (kind != HELD_NATS && kind != HELD_NAT_INDEX))
		return NULL;
	return maps_find(&balancer->maps,
			 kind == HELD_NATS ? PCHLB1_NAT_MAP : PCHLB1_NAT_INDEX_MAP);
}

static int read_chunk(const struct balancer *balancer, uint32_t chunk, struct traffic *sums)
{
	int fd = maps_fd(&balancer->maps, PCHLB1_TRAFFIC_MAP);
	uint32_t first = chunk * PCHLB_CHUNK_IDS;

	for (uint32_t i = 0; i < PCHLB_CHUNK_IDS && first + i < balancer_ids(balancer);
	     i += PCHLB1_CHUNK_IDS) {
		struct pchlb_traffic old[PCHLB1_CHUNK_IDS];

		if (map_sum(fd, (first + i) / PCHLB1_CHUNK_IDS, old, sizeof(old)))
			return -1;
		for (uint32_t j = 0; j < PCHLB1_CHUNK_IDS; j++)
			sums[i + j].of[PCHLB_FROM_CLIENT] = old[j];
	}
	return 0;
}

static void allocate_copy(struct balancer *balancer, struct pchlb_state *old)
{
	const struct pchlb_limits *limits = &old->limits;

	balancer->old = (struct old_layout){ old, find_held, read_chunk };
	balancer->state = must_have(aligned_alloc(_Alignof(struct pchlb_state), sizeof(*old)));
	*balancer->state = (struct pchlb_state){};
	memcpy(balancer->state, old, offsetof(struct pchlb_state, generation));
	balancer->state->layout = PCHLB_LAYOUT;
	balancer->state->root = balancer->state->used[0] = balancer->state->used[1] = 0;
	balancer->arena =
		allocate(PCHLB_ARENA_LINES(limits->services, limits->backends, limits->slots),
			 sizeof(*balancer->arena));
	balancer->backends = allocate(balancer_ids(balancer), sizeof(*balancer->backends));
}

int layout1_convert(struct balancer *balancer)
{
	union pchlb_line *arena = map_memory(&balancer->maps, MAP_ARENA, false);
	struct services services __cleanup(services_free) = {};
	struct pchlb_state *old = balancer->state;

	if (!arena)
		return -1;
	allocate_copy(balancer, old);
	services = read_services(&(struct reading){ balancer, arena }, old->root);
	unmap_memory(&balancer->maps, MAP_ARENA, arena);
	return store_write_all(balancer, &services);
}

void layout1_free(struct balancer *balancer)
{
	free(balancer->state);
	free(balancer->arena);
	free(balancer->backends);
	balancer->state = balancer->old.state;
	balancer->old = (struct old_layout){};
	balancer->arena = NULL;
	balancer->backends = NULL;
}
