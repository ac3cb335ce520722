// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "block.h"
#include "model/marks.h"
#include "model/options.h"

/*
 * The user's part of a block: this, the backends, the owners of both kinds of slot, the marks
 * that are in force, and the check and the discovery as text.
 */
struct stored_service {
	struct service_options options;
	struct pchlb_traffic traffic;
	uint32_t backends;
	uint32_t slots[2];
	uint32_t marks;
	uint32_t check_size, discover_size;
};

struct stored_backend {
	struct pchlb_traffic base;
	struct backend_options options;
	struct backend_health health;
	uint32_t id;
};

struct stored_mark {
	uint32_t slot;
	struct mark mark;
};

_Static_assert(sizeof(struct stored_service) <= 192 && sizeof(struct stored_backend) <= 36,
	       "PCHLB_HALF_LINES allows for these sizes");

static uint32_t lines_for(size_t bytes)
{
	return DIV_ROUND_UP(bytes, sizeof(union pchlb_line));
}

static struct stored_service *stored_service(const union pchlb_line *block)
{
	return (struct stored_service *)&block[block[1].extra.user];
}

static struct stored_backend *stored_backends(const union pchlb_line *block)
{
	return (struct stored_backend *)(stored_service(block) + 1);
}

static uint32_t *stored_owners(const union pchlb_line *block, bool backup)
{
	const struct stored_service *stored = stored_service(block);

	return (uint32_t *)(stored_backends(block) + stored->backends) +
	       (backup ? stored->slots[false] : 0);
}

static struct stored_mark *stored_marks(const union pchlb_line *block)
{
	return (struct stored_mark *)(stored_owners(block, true) +
				      stored_service(block)->slots[true]);
}

static char *stored_check(const union pchlb_line *block)
{
	return (char *)(stored_marks(block) + stored_service(block)->marks);
}

static size_t pack_check(const struct service *service, char *to)
{
	return settings_pack(check_settings, service->check, &no_check, to);
}

static size_t pack_discover(const struct service *service, char *to)
{
	return settings_pack(discover_settings, service->discover, &no_discover, to);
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
	uint32_t *words = (uint32_t *)&block[pchlb_after_table(&block->service)];

	/* One more, because the tick of a flow's last packet was already under way. */
	block->service.idle = ms_to_ticks(clock->hz, service_idle(service)) + 1;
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
	uint32_t *words = (uint32_t *)&block[pchlb_after_table(&block->service)];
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

static void encode_header(union pchlb_line *block, const struct service *service,
			  const struct table *table)
{
	const struct service_options *options = &service->options;

	block->service = (struct pchlb_service){
		.vip = service->key.vip,
		.port_min = service->key.port_min,
		.port_max = service->key.port_max,
		.proto = service->key.proto,
		.mode = options->mode,
		.flows = options->flows,
		.hash = options->hash,
		.salt = table->salt,
		.slots = table->select.slots,
		.fallbacks = table->select.fallbacks,
		.mask = table->select.mask,
		.flow_salt = pchlb_flow_salt(&service->key.vip, service->key.proto),
		.pool = table->pool,
		.gue_port = __cpu_to_be16(options->gue_port),
	};
	for (int v4 = false; v4 <= true; v4++) {
		const struct prefix *source = &options->source[v4];

		if (!source->bits)
			continue;
		block->service.source_prefixes |= 1 << v4;
		block[1].extra.source[v4] = source->addr;
		block[1].extra.source_mask[v4] = (1ULL << min(128 - source->bits, 32)) - 1;
	}
}

static void encode_fast_path(struct pchlb_service *header, const struct service *service)
{
	bool v4;

	if (header->pool != PCHLB_POOL_ORDINARY || pchlb_mode_is_nat(header->mode))
		return;
	v4 = pchlb_addr_is_v4(&service->backends->at.addr);
	for_each(backend, service->backends, service->backend_count)
		if (pchlb_addr_is_v4(&backend->at.addr) != v4)
			return;
	header->fast_path = PCHLB_FAST_PATH(header->mode, v4);
	header->overhead = pchlb_overhead(header->mode, header->flows, v4);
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

static void encode_user(union pchlb_line *block, const struct service *service)
{
	struct stored_backend *stored = stored_backends(block);

	*stored_service(block) = (struct stored_service){
		.options = service->options,
		.traffic = service->traffic,
		.backends = service->backend_count,
		.slots = { service->slots[false].count, service->slots[true].count },
		.marks = count_marks(service),
		.check_size = pack_check(service, NULL),
		.discover_size = pack_discover(service, NULL),
	};
	pack_discover(service, stored_check(block) + pack_check(service, stored_check(block)));
	for_each(backend, service->backends, service->backend_count)
		*stored++ = (struct stored_backend){ backend->handle.base, backend->options,
						     backend->health, backend->handle.id };
	for (int backup = false; backup <= true; backup++)
		for (uint32_t i = 0; i < service->slots[backup].count; i++)
			stored_owners(block, backup)[i] = service->slots[backup].owners[i];
}

struct block block_encode(const struct service *service, const struct clock *clock)
{
	struct table table __cleanup(table_free) = table_build(service);
	bool tracks = service->options.flows == PCHLB_FLOWS_TRACK;
	struct pchlb_service_extra extra = {
		.span = tracks ? member_span(service) : marks_span(service, &table),
		.when_empty = service->options.when_empty,
		.max_hops = pchlb_max_hops(service->backend_count &&
					   pchlb_addr_is_v4(&service->backends->at.addr)),
	};
	union pchlb_line *block;

	extra.user = PCHLB_HEADER_LINES +
		     lines_for(sizeof(uint32_t) * (table.select.slots + table.select.fallbacks)) +
		     lines_for(sizeof(uint32_t) * extra.span * (tracks ? 1 : PCHLB_MARK_WORDS));
	extra.lines =
		extra.user + lines_for(sizeof(struct stored_service) +
				       sizeof(struct stored_backend) * service->backend_count +
				       sizeof(uint32_t) * service_slot_count(service) +
				       sizeof(struct stored_mark) * count_marks(service) +
				       pack_check(service, NULL) + pack_discover(service, NULL));
	block = allocate(extra.lines, sizeof(*block));
	block[1].extra = extra;
	encode_header(block, service, &table);
	encode_fast_path(&block->service, service);
	encode_table((uint32_t *)&block[PCHLB_HEADER_LINES], service, &table.select);
	encode_user(block, service);
	(tracks ? encode_members : encode_marks)(block, service, clock);
	return (struct block){ block, extra.lines };
}

struct service block_decode(const struct balancer *balancer, const union pchlb_line *block)
{
	const struct stored_service *stored = stored_service(block);
	struct service service = {
		.key = block_key(block),
		.options = stored->options,
		.traffic = stored->traffic,
		.check = settings_unpack(check_settings, &no_check, sizeof(no_check),
					 stored_check(block), stored->check_size),
		.discover = settings_unpack(discover_settings, &no_discover, sizeof(no_discover),
					    stored_check(block) + stored->check_size,
					    stored->discover_size),
	};

	for_each(backend, stored_backends(block), stored->backends) {
		const struct pchlb_backend *record = &balancer->backends[backend->id];

		*append(service.backends, service.backend_count) = (struct backend){
			.at = { record->addr, __be16_to_cpu(record->port) },
			.options = backend->options,
			.health = backend->health,
			.handle = { backend->id, record->member, backend->base },
			.source = record->source,
		};
	}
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
	if (stored->options.flows == PCHLB_FLOWS_SECOND_CHANCE)
		usage->markable += stored->slots[false] + stored->slots[true];
}

void block_collect_ids(const union pchlb_line *block, uint64_t *bitmap)
{
	for_each(backend, stored_backends(block), stored_service(block)->backends)
		bitmap[backend->id / 64] |= 1ULL << backend->id % 64;
}
