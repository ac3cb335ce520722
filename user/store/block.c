// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "block.h"
#include "model/marks.h"
#include "model/pack.h"

/*
 * The user's part of a block starts with this. Then come the backends' ids, the owners of both
 * kinds of slot, and the marks that are in force. Last are lists of settings as pack.h describes
 * them: the service's, its check's, its discovery's, and each backend's options and health.
 */
struct stored_service {
	struct traffic traffic;
	uint32_t backends;
	uint32_t slots[2];
	uint32_t marks;
};

struct stored_mark {
	uint32_t slot;
	struct mark mark;
};

#define HEALTH(field) offsetof(struct backend_health, field), sizeof(uint8_t)

static const struct setting health_settings[] = {
	{ "failing", OPTION_BOOL, HEALTH(failing), .tag = 1 },
	{ "ramp", OPTION_NUMBER, HEALTH(ramp), .tag = 2 },
	{ "by-command", OPTION_BOOL, HEALTH(by_command), .tag = 3 },
	{},
};

static struct stored_service *stored_service(const union pchlb_line *block)
{
	return (struct stored_service *)&block[block[1].extra.user];
}

static uint32_t *stored_ids(const union pchlb_line *block)
{
	return (uint32_t *)(stored_service(block) + 1);
}

static uint32_t *stored_owners(const union pchlb_line *block, bool backup)
{
	const struct stored_service *stored = stored_service(block);

	return stored_ids(block) + stored->backends + (backup ? stored->slots[false] : 0);
}

static struct stored_mark *stored_marks(const union pchlb_line *block)
{
	return (struct stored_mark *)(stored_owners(block, true) +
				      stored_service(block)->slots[true]);
}

static uint8_t *stored_settings(const union pchlb_line *block)
{
	return (uint8_t *)(stored_marks(block) + stored_service(block)->marks);
}

static struct packed pack_all(const struct service *service)
{
	const struct service plain_service = service_default();
	const struct backend plain = backend_default();
	struct packed packed = {};

	settings_pack(&packed, service_settings, &service->options, &plain_service.options);
	settings_pack(&packed, check_settings, check_of(service), &no_check);
	settings_pack(&packed, discover_settings, discover_of(service), &no_discover);
	for_each(backend, service->backends, service->backend_count) {
		settings_pack(&packed, backend_settings, &backend->options, &plain.options);
		settings_pack(&packed, health_settings, &backend->health, &plain.health);
	}
	return packed;
}

/* Returns new options of @size bytes, or NULL if they are all at their defaults. */
static void *unpack_optional(const uint8_t **at, const struct setting *table, const void *defaults,
			     size_t size)
{
	void *options = duplicate(defaults, 1, size);

	settings_unpack(at, table, options);
	if (memcmp(options, defaults, size) != 0)
		return options;
	free(options);
	return NULL;
}

static uint32_t count_marks(const struct service *service)
{
	uint32_t marks = 0;

	for_each(mark, service->marks, service->mark_count)
		marks += mark->until != 0;
	return marks;
}

static uint32_t member_span(const struct service *service)
{
	uint32_t span = 0;

	for_each(backend, service->backends, service->backend_count)
		span = max(span, (backend->handle.member & PCHLB_ID_MASK) + 1);
	return span;
}

static void encode_members(union pchlb_line *block, const struct service *service,
			   const struct clock *clock)
{
	uint32_t *words = (uint32_t *)&block[block[1].extra.members];

	/* One more, because the tick of a flow's last packet was already under way. */
	block->service.idle = ms_to_ticks(clock->hz, service_idle(service)) + 1;
	if (clock->ticks)
		block->service.settled_at =
			clock->ticks + ms_to_ticks(clock->hz, PCHLB_HALF_OPEN_SECONDS * SECOND) + 1;
	for_each(backend, service->backends, service->backend_count)
		if (backend_is_alive(backend) || block->service.pool == PCHLB_POOL_ANY)
			words[backend->handle.member & PCHLB_ID_MASK] =
				PCHLB_MEMBER_ALIVE | backend->handle.id;
}

static uint32_t id_of(const struct service *service, uint32_t backend)
{
	return service->backends[backend].handle.id;
}

static void encode_marks(union pchlb_line *block, const struct service *service,
			 const struct clock *clock)
{
	uint32_t *words = (uint32_t *)&block[block[1].extra.members];
	struct stored_mark *stored = stored_marks(block);

	for (uint32_t slot = 0; slot < service->mark_count; slot++) {
		const struct mark *mark = &service->marks[slot];
		uint64_t left = mark->until - min(mark->until, clock->wall);
		uint32_t until =
			clock->ticks + ms_to_ticks(clock->hz, min(left * SECOND, MAX_REMEMBER));

		if (!mark->until)
			continue;
		*stored++ = (struct stored_mark){ slot, *mark };
		mark_encode(words + slot * PCHLB_MARK_WORDS, service, mark, until, id_of);
		block->service.marked_until = max(block->service.marked_until, until);
	}
}

static bool is_mostly_v4(const struct service *service)
{
	uint32_t v4 = 0;

	for_each(backend, service->backends, service->backend_count)
		v4 += pchlb_addr_is_v4(&backend->at.addr);
	return 2 * v4 >= service->backend_count;
}

static uint16_t only_chunk(const struct service *service)
{
	uint32_t chunk =
		service->backend_count ? service->backends[0].handle.id / PCHLB_CHUNK_IDS : 0;

	for_each(backend, service->backends, service->backend_count)
		if (backend->handle.id / PCHLB_CHUNK_IDS != chunk)
			return 0;
	return chunk + 1;
}

static void encode_header(union pchlb_line *block, const struct service *service,
			  const struct table *table)
{
	const struct service_options *options = &service->options;

	block->service = (struct pchlb_service){
		.vip = service->key.vip,
		.port_min = service->key.port_min,
		.port_max = service->key.port_max,
		.proto = service->key.proto,
		.tunnel = pchlb_mode_tunnel(options->mode),
		.translation = pchlb_mode_translation(options->mode),
		.flows = options->flows,
		.hash = options->hash,
		.salt = table->salt,
		.slots = table->select.slots,
		.mask = table->select.mask,
		.flow_salt = pchlb_flow_salt(&service->key.vip, service->key.proto),
		.pool = table->pool,
		.only_chunk = only_chunk(service),
		.usual_tunnel_len =
			pchlb_tunnel_len(pchlb_mode_tunnel(options->mode), is_mostly_v4(service)),
		.gue_port = __cpu_to_be16(options->gue_port),
	};
	for (int v4 = false; v4 <= true; v4++) {
		const struct prefix *source = &options->source[v4];

		block->service.overhead[v4] = pchlb_overhead(options->mode, options->flows, v4);
		if (!source->bits)
			continue;
		block->service.source_prefixes |= 1 << v4;
		block[1].extra.source[v4] = source->addr;
		block[1].extra.source_mask[v4] = (1ULL << min(128 - source->bits, 32)) - 1;
	}
}

static void encode_table(uint32_t *words, const struct service *service,
			 const struct pchlb_table *table)
{
	for (uint32_t i = 0; i < table->slots; i++) {
		uint32_t word = table->words[i];

		words[i] = pchlb_slot(id_of(service, pchlb_slot_backend(word)),
				      pchlb_slot_admit(word));
	}
	for (uint32_t i = table->slots; i < table->slots + table->fallbacks; i++)
		words[i] = table->words[i];
}

static void encode_user(union pchlb_line *block, const struct service *service,
			const struct packed *settings)
{
	*stored_service(block) = (struct stored_service){
		.traffic = service->traffic,
		.backends = service->backend_count,
		.slots = { service->slots[false].count, service->slots[true].count },
		.marks = count_marks(service),
	};
	memcpy(stored_settings(block), settings->bytes, settings->size);
	for (uint32_t i = 0; i < service->backend_count; i++)
		stored_ids(block)[i] = id_of(service, i);
	for (int backup = false; backup <= true; backup++)
		for (uint32_t i = 0; i < service->slots[backup].count; i++)
			stored_owners(block, backup)[i] = service->slots[backup].owners[i];
}

struct block block_encode(const struct service *service, const struct clock *clock)
{
	struct table table __cleanup(table_free) = table_build(service);
	struct packed settings __cleanup(packed_free) = pack_all(service);
	bool tracks = service->options.flows == PCHLB_FLOWS_TRACK;
	struct pchlb_service_extra extra = {
		.fallbacks = table.select.fallbacks,
		.span = tracks ? member_span(service) : marks_span(service, &table),
		.when_empty = service->options.when_empty,
		.max_hops = pchlb_max_hops(service->backend_count &&
					   pchlb_addr_is_v4(&service->backends->at.addr)),
	};
	union pchlb_line *block;

	extra.members =
		PCHLB_HEADER_LINES +
		PCHLB_LINES(sizeof(uint32_t) * (table.select.slots + table.select.fallbacks));
	extra.user = extra.members +
		     PCHLB_LINES(sizeof(uint32_t) * extra.span * (tracks ? 1 : PCHLB_MARK_WORDS));
	extra.lines = extra.user + PCHLB_LINES(sizeof(struct stored_service) +
					       sizeof(uint32_t) * (service->backend_count +
								   service_slot_count(service)) +
					       sizeof(struct stored_mark) * count_marks(service) +
					       settings.size);
	block = allocate(extra.lines, sizeof(*block));
	block[1].extra = extra;
	encode_header(block, service, &table);
	encode_table((uint32_t *)&block[PCHLB_HEADER_LINES], service, &table.select);
	encode_user(block, service, &settings);
	if (tracks)
		encode_members(block, service, clock);
	else
		encode_marks(block, service, clock);
	return (struct block){ block, extra.lines };
}

static struct backend decode_backend(const struct balancer *balancer, uint32_t id,
				     const uint8_t **settings)
{
	const struct pchlb_backend *record = &balancer->backends[id];
	struct backend backend = backend_default();

	backend.at =
		(struct endpoint){ balancer_addresses(balancer)[id], __be16_to_cpu(record->port) };
	backend.handle = (struct handle){ id, record->member };
	backend.source = record->source;
	settings_unpack(settings, backend_settings, &backend.options);
	settings_unpack(settings, health_settings, &backend.health);
	return backend;
}

struct service block_decode(const struct balancer *balancer, const union pchlb_line *block)
{
	const struct stored_service *stored = stored_service(block);
	const uint8_t *settings = stored_settings(block);
	struct service service = service_default();

	service.key = block_key(block);
	service.traffic = stored->traffic;
	settings_unpack(&settings, service_settings, &service.options);
	service.check = unpack_optional(&settings, check_settings, &no_check, sizeof(no_check));
	service.discover =
		unpack_optional(&settings, discover_settings, &no_discover, sizeof(no_discover));
	for_each(id, stored_ids(block), stored->backends)
		*append(service.backends, service.backend_count) =
			decode_backend(balancer, *id, &settings);
	for (int backup = false; backup <= true; backup++)
		service.slots[backup] = (struct slots){
			duplicate(stored_owners(block, backup), stored->slots[backup],
				  sizeof(uint32_t)),
			stored->slots[backup],
		};
	for_each(mark, stored_marks(block), stored->marks)
		*mark_at(&service, mark->slot) = mark->mark;
	return service;
}

struct service_key block_key(const union pchlb_line *block)
{
	const struct pchlb_service *header = &block->service;

	return (struct service_key){ header->vip, header->port_min, header->port_max,
				     header->proto };
}

uint32_t block_lines(const union pchlb_line *block)
{
	return block[1].extra.lines;
}

void block_add_usage(const union pchlb_line *block, struct usage *usage)
{
	const struct stored_service *stored = stored_service(block);

	usage->services++;
	usage->backends += stored->backends;
	usage->slots += stored->slots[false] + stored->slots[true];
	if (block->service.flows == PCHLB_FLOWS_SECOND_CHANCE)
		usage->markable += stored->slots[false] + stored->slots[true];
}

void block_collect_ids(const union pchlb_line *block, uint64_t *bitmap)
{
	for_each(id, stored_ids(block), stored_service(block)->backends)
		bitmap_set(bitmap, *id);
}
