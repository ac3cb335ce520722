// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * A past table lists runs of slots. A run with no backend had one that has been removed since, and
 * a slot in no run took no flows.
 *
 *	past: [{until: 1766000000, size: 3, runs: [{slots: 0-1, backend: 10.0.0.11, admit: 80}]}]
 */
#include "json.h"
#include "model/placement/history.h"
#include "past.h"
#include "slot_range.h"

static json_t *runs_json(const struct service *service, const struct past *past)
{
	uint32_t *slots __free = past_slots(past);
	json_t *runs = json_array();

	for (uint32_t first = 0, end; first < past->select.slots; first = end) {
		uint32_t backend = pchlb_slot_backend(slots[first]);
		uint32_t admit = pchlb_slot_admit(slots[first]);

		end = slot_run_end(slots, past->select.slots, first);
		if (slots[first] == GONE)
			continue;
		json_array_append_new(
			runs,
			json_pack("{so ss* so*}", "slots", slot_range_json(first, end), "backend",
				  backend == GONE ? NULL :
						    endpoint_text(&service->backends[backend].at).s,
				  "admit", admit == PCHLB_ADMIT_ALL ? NULL : json_integer(admit)));
	}
	return runs;
}

static struct past like_the_service(const struct service *service)
{
	return (struct past){ .seed = service->options.seed, .hash = service->options.hash };
}

json_t *pasts_json(const struct service *service)
{
	const struct past plain = like_the_service(service);
	json_t *pasts = json_array();

	for_each(past, service->history.pasts, service->history.count) {
		json_t *json = json_pack("{sI si}", "until",
					 (json_int_t)DIV_ROUND_UP(past->until.ms, SECOND), "size",
					 past->select.slots);

		json_add_differences(json, past_settings, past, &plain);
		json_object_set_new(json, "runs", runs_json(service, past));
		json_array_append_new(pasts, json);
	}
	return pasts;
}

/* @node is the value of @key in @mapping, or NULL. */
static int read_number(const struct source *source, const struct node *mapping, const char *key,
		       const struct node *node, uint64_t high, uint64_t *number)
{
	if (!parse_number(node && node->type == NODE_SCALAR ? node->text : "", 0, high, number))
		return 0;
	return fail_at(source, mapping->line, "%s: %s; leave 'past' as pchlb wrote it", key,
		       failure());
}

static int read_run(const struct source *source, const struct node *node,
		    const struct service *service, uint32_t *slots, uint32_t size)
{
	const struct node *which, *address, *admit;
	uint64_t percent = PCHLB_ADMIT_ALL;
	const struct backend *backend;
	struct slot_range range;
	struct endpoint at = {};
	struct fields fields;

	if (fields_open(&fields, source, node, "a run of slots"))
		return -1;
	which = fields_take(&fields, "slots");
	address = fields_take(&fields, "backend");
	admit = fields_take(&fields, "admit");
	if (fields_close(&fields) || read_slot_range(source, which ?: node, &range) ||
	    (admit && read_number(source, node, "admit", admit, PCHLB_ADMIT_ALL, &percent)) ||
	    (address && expect(source, address, NODE_SCALAR, "a backend's address")))
		return -1;
	if (address && endpoint_parse(address->text, &at))
		return fail_on(source, address);
	if (range.last >= size)
		return fail_at(
			source, node->line,
			"the run ends past the table's size; leave 'past' as pchlb wrote it");
	backend = service_backend(service, &at);
	for (uint32_t slot = range.first; slot <= range.last; slot++)
		slots[slot] = pchlb_slot(backend ? backend - service->backends : GONE, percent);
	return 0;
}

static int read_past(const struct source *source, const struct node *node, struct service *service)
{
	const struct node *until, *size, *runs;
	struct past past = like_the_service(service);
	uint32_t *slots __free = NULL;
	uint64_t seconds, count;
	struct fields fields;

	if (fields_open(&fields, source, node, "a past table"))
		return -1;
	until = fields_take(&fields, "until");
	size = fields_take(&fields, "size");
	runs = fields_take(&fields, "runs");
	if (fields_settings(&fields, past_settings, &past) || fields_close(&fields) ||
	    read_number(source, node, "until", until, UINT32_MAX, &seconds) ||
	    read_number(source, node, "size", size, MAX_SLOTS, &count))
		return -1;
	if (!runs || runs->type != NODE_LIST)
		return fail_at(source, node->line,
			       "there is no list of runs; leave 'past' as pchlb wrote it");
	slots = allocate(count, sizeof(*slots));
	for_each(slot, slots, count)
		*slot = GONE;
	for_each(run, runs->items, runs->count)
		if (read_run(source, *run, service, slots, count))
			return -1;
	past.until.ms = seconds * SECOND;
	past.select = past_table_of(slots, count);
	if (past.select.slots)
		service->history.pasts[service->history.count++] = past;
	else
		free((void *)past.select.words);
	return 0;
}

int read_pasts(const struct source *source, const struct node *node, struct service *service)
{
	if (expect(source, node, NODE_LIST, "a list of past tables"))
		return -1;
	if (node->count > PCHLB_MAX_PASTS)
		return fail_at(
			source, node->line,
			"a service has at most %d past tables; leave 'past' as pchlb wrote it",
			PCHLB_MAX_PASTS);
	for_each(item, node->items, node->count)
		if (read_past(source, *item, service))
			return -1;
	return 0;
}
