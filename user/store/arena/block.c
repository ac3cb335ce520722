// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "allowed.h"
#include "block.h"
#include "model/placement/marks.h"
#include "model/service/addresses.h"
#include "model/service/health.h"
#include "server_ids.h"
#include "user_part.h"

static uint32_t member_span(const struct service *service)
{
	uint32_t span = 0;

	for_each(backend, service->backends, service->backend_count)
		span = max(span, (backend->handle.member & PCHLB_ID_MASK) + 1);
	return span;
}

static uint32_t member_word(const struct backend *backend, enum pchlb_pool pool)
{
	uint32_t word = PCHLB_MEMBER_ALIVE | backend->handle.id;

	if (!backend_keeps_flows(backend, pool))
		return 0;
	if (backend_state(backend) == STATE_DRAIN)
		word |= PCHLB_MEMBER_DRAINING;
	if ((backend->options.backup && pool == PCHLB_POOL_ORDINARY) ||
	    ((backend->health.failing || backend->health.unready || backend->health.departed_at ||
	      backend->health.wish == WISH_MAINT) &&
	     pool != PCHLB_POOL_ANY))
		word |= PCHLB_MEMBER_STANDBY;
	return word;
}

static void encode_members(union pchlb_line *block, const struct service *service)
{
	uint32_t *words = (uint32_t *)&block[block[1].extra.members];

	for_each(backend, service->backends,
		 block[1].extra.member_count ? service->backend_count : 0)
		words[backend->handle.member & PCHLB_ID_MASK] =
			member_word(backend, block->service.pool);
}

static void encode_server_ids(union pchlb_line *block, const struct service *service)
{
	for_each(backend, service->backends, service->backend_count)
		if (backend->options.quic_id.len)
			server_ids_add(block, service, backend,
				       member_word(backend, block->service.pool));
}

static void encode_times(union pchlb_line *block, const struct service *service,
			 const struct clock *clock)
{
	struct pchlb_service_affinity *affinity = &block[2].affinity;

	/* One more, because the tick of a flow's last packet was already under way. */
	block->service.idle = ms_to_ticks(clock->hz, service_idle(service)) + 1;
	affinity->persistence = ms_to_ticks(clock->hz, service->options.persistence) + 1;
	if (service_never_settles(service))
		block->service.settled_at = PCHLB_NEVER_SETTLED;
}

static uint32_t id_of(const struct service *service, uint32_t backend)
{
	return backend == GONE ? 0 : service->backends[backend].handle.id;
}

static void encode_marks(union pchlb_line *block, const struct service *service,
			 const struct clock *clock)
{
	uint32_t *words = (uint32_t *)&block[block[2].affinity.marks];

	for (uint32_t slot = 0; slot < service->mark_count; slot++) {
		const struct mark *mark = &service->marks[slot];
		uint32_t until =
			tick_at(clock, min(mark->until * SECOND, clock->wall + MAX_REMEMBER));

		if (!mark->until)
			continue;
		mark_encode(words + slot * PCHLB_MARK_WORDS, service, mark, until, id_of);
		block->service.settled_at = max(block->service.settled_at, until);
	}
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

static bool is_plain(const struct pchlb_service *header)
{
	return !header->translation && header->hash == PCHLB_HASH_5_TUPLE &&
	       header->port_min == header->port_max && header->pool == PCHLB_POOL_ORDINARY &&
	       !header->source_prefixes && !header->persistent && !header->has_allow &&
	       !header->serves_here && !header->host_bits && !header->quic && !header->by_load;
}

/* For a prefix, each packet finishes the salt with its own VIP. */
static uint64_t stored_salt(const struct service_key *key, uint64_t stem, enum pchlb_hash hash)
{
	return key->host_bits ? stem : pchlb_salt_at(stem, hash, &key->vip);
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
		.host_bits = service->key.host_bits,
		.tunnel = pchlb_mode_tunnel(options->mode),
		.translation = pchlb_mode_translation(options->mode),
		.flows = service_flows(service),
		.persistent = options->persistence != 0,
		.quic = options->quic,
		.by_load = service_goes_by_load(service),
		.least_connections = options->balance == BALANCE_LEAST_CONNECTIONS,
		.has_allow = service->allow.count != 0,
		.serves_here = service->serves_here,
		.hash = table->hash,
		.salt = stored_salt(&service->key, table->stem, table->hash),
		.slots = table->select.slots,
		.mask = table->select.mask,
		.pool = table->pool,
		.only_chunk = only_chunk(service),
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

static void encode_nat_source(union pchlb_line *block, const struct prefix *prefix)
{
	if (prefix)
		block[block[2].affinity.nat_source].nat_source =
			(struct pchlb_nat_source){ prefix->addr, ~prefix_mask(prefix).words[3] };
}

static void encode_shared_clients(union pchlb_line *block, const struct balancer *balancer,
				  const struct service *service)
{
	struct service_key lead = service_key_in(service, PCHLB_CLIENT_TABLE);

	if (block[2].affinity.shared_clients)
		block[block[2].affinity.shared_clients].shared_clients =
			(struct pchlb_shared_clients){ balancer_flow_salt(balancer, &lead, NULL),
						       lead.port_min, lead.port_max };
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

static uint32_t table_lines(const struct pchlb_table *table)
{
	return PCHLB_LINES(sizeof(uint32_t) * (table->slots + table->fallbacks));
}

static void encode_pasts(union pchlb_line *block, const struct service *service,
			 const struct clock *clock)
{
	const struct history *history = &service->history;
	uint32_t header = block[2].affinity.pasts, words = header + history->count;

	for_each(past, history->pasts, history->count) {
		block[header++].past = (struct pchlb_past){
			.salt = stored_salt(
				&service->key,
				pchlb_salt_stem(past->seed, past->hash, service->key.proto),
				past->hash),
			.seed = past->seed,
			.words = words,
			.slots = past->select.slots,
			.fallbacks = past->select.fallbacks,
			.mask = past->select.mask,
			.until = deadline_tick(clock, past->until),
			.hash = past->hash,
			.kept = deadline_tick(clock, past->kept),
		};
		encode_table((uint32_t *)&block[words], service, &past->select);
		words += table_lines(&past->select);
	}
}

/* An empty block, but for the sizes and offsets of its parts. */
static union pchlb_line *lay_out(const struct service *service, const struct table *table,
				 size_t user_bytes)
{
	const union pchlb_addr all_ones = { .halves = { ~0ULL, ~0ULL } };
	const struct history *history = &service->history;
	bool has_members = service->options.flows != PCHLB_FLOWS_STATELESS ||
			   service->options.persistence || service->options.quic;
	struct pchlb_service_extra extra = {
		.fallbacks = table->select.fallbacks,
		.member_count = has_members ? member_span(service) : 0,
		.members = PCHLB_HEADER_LINES + table_lines(&table->select),
		.when_empty = service->options.when_empty,
		.max_hops = pchlb_max_hops(service->backend_count &&
					   pchlb_addr_is_v4(&service->backends->at.addr)),
	};
	struct pchlb_service_affinity affinity = {
		.client_mask = service_client(service, &all_ones),
		.marks = extra.members + PCHLB_LINES(sizeof(uint32_t) * extra.member_count),
		.mark_count = marks_span(service, table),
		.past_count = history->count,
		.span = history->span,
	};
	union pchlb_line *block;

	affinity.pasts = affinity.marks +
			 PCHLB_LINES(sizeof(uint32_t) * PCHLB_MARK_WORDS * affinity.mark_count);
	extra.user = affinity.pasts;
	for_each(past, history->pasts, history->count)
		extra.user += 1 + table_lines(&past->select);
	affinity.allowed = extra.user;
	extra.user += PCHLB_LINES(allowed_bytes(service->allow.count));
	if (service_nat_source(service))
		affinity.nat_source = extra.user++;
	if (service->options.client_lead)
		affinity.shared_clients = extra.user++;
	if (server_ids_lines(service))
		affinity.server_ids = extra.user;
	extra.user += server_ids_lines(service);
	extra.lines = extra.user + PCHLB_LINES(user_bytes);
	block = allocate(extra.lines, sizeof(*block));
	block[1].extra = extra;
	block[2].affinity = affinity;
	return block;
}

struct block block_encode(const struct balancer *balancer, const struct service *service,
			  const struct clock *clock)
{
	struct table table __cleanup(table_free) = table_build(service);
	struct packed settings __cleanup(packed_free) = user_part_settings(service);
	union pchlb_line *block = lay_out(service, &table, user_part_bytes(service, &settings));

	encode_header(block, service, &table);
	encode_times(block, service, clock);
	encode_nat_source(block, service_nat_source(service));
	encode_shared_clients(block, balancer, service);
	encode_table((uint32_t *)&block[PCHLB_HEADER_LINES], service, &table.select);
	user_part_encode(block, service, &settings);
	encode_members(block, service);
	encode_server_ids(block, service);
	encode_marks(block, service, clock);
	encode_pasts(block, service, clock);
	allowed_encode(block, service);
	block->service.flow_salt = balancer_flow_salt(balancer, &service->key, NULL);
	block->service.plain = is_plain(&block->service);
	return (struct block){ block, block_lines(block) };
}

/* @positions has each backend's place in the service, by its position among the members. */
static struct past decode_past(const struct balancer *balancer, const union pchlb_line *block,
			       const struct pchlb_past *stored, const uint32_t *positions)
{
	uint32_t *words =
		duplicate(&block[stored->words], stored->slots + stored->fallbacks, sizeof(*words));

	for_each(word, words, stored->slots) {
		uint32_t id = pchlb_slot_backend(*word);

		*word = pchlb_slot(id ? positions[balancer->backends[id].member & PCHLB_ID_MASK] :
					GONE,
				   pchlb_slot_admit(*word));
	}
	return (struct past){ { words, stored->slots, stored->fallbacks, stored->mask },
			      stored->seed,
			      stored->hash,
			      { .tick = stored->until },
			      { .tick = max(stored->kept, stored->until) } };
}

static void decode_history(const struct balancer *balancer, const union pchlb_line *block,
			   struct service *service)
{
	const struct pchlb_service_affinity *affinity = &block[2].affinity;
	struct history *history = &service->history;
	uint32_t *positions __free = NULL;

	history->span = affinity->span;
	if (!affinity->past_count)
		return;
	positions = allocate(block[1].extra.member_count, sizeof(*positions));
	for (uint32_t i = 0; i < service->backend_count; i++)
		positions[service->backends[i].handle.member & PCHLB_ID_MASK] = i;
	for_each(line, &block[affinity->pasts], affinity->past_count)
		history->pasts[history->count++] =
			decode_past(balancer, block, &line->past, positions);
}

struct service block_decode(const struct balancer *balancer, const union pchlb_line *block)
{
	const struct allow allow = allowed_in(block);
	struct service service = user_part_decode(balancer, block);

	service.key = block_key(block);
	service_settle_health(&service, &service);
	service.allow = allow_copy(&allow);
	service.serves_here = block->service.serves_here;
	decode_history(balancer, block, &service);
	return service;
}

struct service_key block_key(const union pchlb_line *block)
{
	const struct pchlb_service *header = &block->service;

	return (struct service_key){ header->vip, header->port_min, header->port_max, header->proto,
				     header->host_bits };
}

uint32_t block_lines(const union pchlb_line *block)
{
	return block[1].extra.lines;
}

uint64_t block_reserve(enum pchlb_flows flows, uint64_t slots)
{
	switch (flows) {
	case PCHLB_FLOWS_STATELESS:
	case PCHLB_FLOWS_TRACK:
		break;
	case PCHLB_FLOWS_SECOND_CHANCE:
		/* The marks may span somewhat more slots than the table has. */
		return slots *
		       (sizeof(struct stored_mark) + (PCHLB_MARK_WORDS + 2) * sizeof(uint32_t));
	case PCHLB_FLOWS_ON_CHANGE:
		/* A line for its header, one for rounding up, and a fallback for each slot. */
		return PCHLB_MAX_PASTS * 2 * (sizeof(union pchlb_line) + slots * sizeof(uint32_t));
	}
	return 0;
}

void block_add_usage(const union pchlb_line *block, struct usage *usage)
{
	const struct stored_service *stored = stored_service(block);

	usage->services++;
	usage->backends += stored->backends;
	usage->slots += stored->slots[false] + stored->slots[true];
	usage->reserve += allowed_bytes(allowed_in(block).count);
	usage->reserve += block->service.quic ? server_ids_reserve(stored->backends) : 0;
	usage->reserve +=
		block_reserve(block->service.flows, max(stored->slots[false] + stored->slots[true],
							block[2].affinity.span));
}

void block_collect_ids(const union pchlb_line *block, uint64_t *bitmap)
{
	for_each(id, stored_ids(block), stored_service(block)->backends)
		bitmap_set(bitmap, *id);
}
