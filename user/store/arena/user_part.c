// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/placement/marks.h"
#include "model/service/options.h"
#include "user_part.h"

#define HEALTH(field) FIELD(backend, health.field)

/* In struct backend. */
static const struct setting health_settings[] = {
	{ "failing", OPTION_BOOL, HEALTH(failing), .tag = 1 },
	{ "ramp", OPTION_NUMBER, HEALTH(ramp), .tag = 2 },
	{ "by-command", OPTION_BOOL, HEALTH(by_command), .tag = 3 },
	{ "unproven", OPTION_BOOL, HEALTH(unproven), .tag = 4 },
	{ "cut-off", OPTION_BOOL, HEALTH(cut_off), .tag = 5 },
	{ "wish", OPTION_NUMBER, HEALTH(wish), .tag = 6 },
	{ "withheld", OPTION_NUMBER, HEALTH(withheld), .tag = 7 },
	{ "unready", OPTION_BOOL, HEALTH(unready), .tag = 8 },
	{ "told-weight", OPTION_NUMBER, HEALTH(told_weight), .tag = 9 },
	{ "failed-checks", OPTION_NUMBER, HEALTH(failed_checks), .tag = 10 },
	{ "answered-checks", OPTION_NUMBER, HEALTH(answered_checks), .tag = 11 },
	{ "since", OPTION_NUMBER, HEALTH(since), .tag = 12 },
	{ "cause", OPTION_NUMBER, HEALTH(cause), .tag = 13 },
	{ "departed-at", OPTION_NUMBER, HEALTH(departed_at), .tag = 14 },
	{ "earlier-packets", OPTION_NUMBER, FIELD(backend, earlier_packets), .tag = 15 },
	{},
};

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

struct packed user_part_settings(const struct service *service)
{
	const struct service plain_service = service_default();
	const struct backend plain = backend_default();
	struct service_options options = service->options;
	struct packed packed = {};

	options.further_checks = max(service->check_count, 1U) - 1;
	settings_pack(&packed, stored_service_settings, &options, &plain_service.options);
	for (uint32_t i = 0; i <= options.further_checks; i++)
		settings_pack(&packed, check_settings, check_of(service, i), &no_check);
	settings_pack(&packed, discover_settings, discover_of(service), &no_discover);
	for_each(backend, service->backends, service->backend_count) {
		settings_pack(&packed, backend_settings, &backend->options, &plain.options);
		settings_pack(&packed, health_settings, backend, &plain);
	}
	return packed;
}

static void unpack_checks(const uint8_t **at, struct service *service)
{
	for (uint32_t i = 0; i <= service->options.further_checks; i++) {
		struct check check = no_check;

		settings_unpack(at, check_settings, &check);
		if (check.type != CHECK_NONE)
			service_add_check(service, &check);
	}
}

static void unpack_discover(const uint8_t **at, struct service *service)
{
	struct discover discover = no_discover;

	settings_unpack(at, discover_settings, &discover);
	if (memcmp(&discover, &no_discover, sizeof(discover)) != 0)
		service->discover = duplicate(&discover, 1, sizeof(discover));
}

static uint32_t count_marks(const struct service *service)
{
	uint32_t marks = 0;

	for_each(mark, service->marks, service->mark_count)
		marks += mark->until != 0;
	return marks;
}

size_t user_part_bytes(const struct service *service, const struct packed *settings)
{
	return sizeof(struct stored_service) +
	       sizeof(uint32_t) * (service->backend_count + service_slot_count(service)) +
	       sizeof(struct stored_mark) * count_marks(service) + settings->size;
}

void user_part_encode(union pchlb_line *block, const struct service *service,
		      const struct packed *settings)
{
	struct stored_mark *mark;

	*stored_service(block) = (struct stored_service){
		.traffic = service->traffic,
		.backends = service->backend_count,
		.slots = { service->slots[false].count, service->slots[true].count },
		.marks = count_marks(service),
	};
	memcpy(stored_settings(block), settings->bytes, settings->size);
	block[2].affinity.ids = stored_ids(block) - block->words;
	block[2].affinity.id_count = service->backend_count;
	for (uint32_t i = 0; i < service->backend_count; i++)
		stored_ids(block)[i] = service->backends[i].handle.id;
	for (int backup = false; backup <= true; backup++)
		for (uint32_t i = 0; i < service->slots[backup].count; i++)
			stored_owners(block, backup)[i] = service->slots[backup].owners[i];
	mark = stored_marks(block);
	for (uint32_t slot = 0; slot < service->mark_count; slot++)
		if (service->marks[slot].until)
			*mark++ = (struct stored_mark){ slot, service->marks[slot] };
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
	settings_unpack(settings, health_settings, &backend);
	return backend;
}

struct service user_part_decode(const struct balancer *balancer, const union pchlb_line *block)
{
	const struct stored_service *stored = stored_service(block);
	const uint8_t *settings = stored_settings(block);
	struct service service = service_default();

	service.traffic = stored->traffic;
	settings_unpack(&settings, stored_service_settings, &service.options);
	unpack_checks(&settings, &service);
	unpack_discover(&settings, &service);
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
