// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * A past table lists runs of slots. A run with no backend had one that has been removed since, and
 * a slot in no run took no flows.
 *
 *	past: [{until: 1766000000, size: 3, runs: [{slots: 0-1, backend: 10.0.0.11, admit: 80}]}]
 */
#include "json.h"
#include "model/placement/runs.h"
#include "past.h"
#include "slot_range.h"

#define LEAVE_IT "; leave 'past' as pchlb wrote it"

static json_t *run_json(const struct slot_run *run)
{
	return json_pack("{so ss* so*}", "slots",
			 slot_range_json(run->first, run->first + run->count), "backend",
			 pchlb_addr_is_set(&run->backend.addr) ? endpoint_text(&run->backend).s :
								 NULL,
			 "admit", run->admit == PCHLB_ADMIT_ALL ? NULL : json_integer(run->admit));
}

static json_t *runs_json(const struct service *service, const struct past *past)
{
	size_t count;
	struct slot_run *runs __free = past_runs(service, past, &count);
	json_t *json = json_array();

	for_each(run, runs, count)
		if (!run_is_hole(run))
			json_array_append_new(json, run_json(run));
	return json;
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
		json_t *json;

		/* It is only for flows that this node holds. */
		if (!past->until.ms)
			continue;
		json = json_pack("{sI si}", "until",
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
	return fail_at(source, mapping->line, "%s: %s" LEAVE_IT, key, failure());
}

static int read_run(const struct source *source, const struct node *node,
		    const struct service *service, struct past *past)
{
	const struct node *which, *address, *admit;
	uint64_t percent = PCHLB_ADMIT_ALL;
	struct slot_range range;
	struct slot_run run;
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
	run = (struct slot_run){ range.first, range.last - range.first + 1, percent };
	if (address && endpoint_parse(address->text, &run.backend))
		return fail_on(source, address);
	if (past_put_run(past, service, &run))
		return fail_at(source, node->line, "%s" LEAVE_IT, failure());
	return 0;
}

static int read_past(const struct source *source, const struct node *node, struct service *service)
{
	const struct node *until, *size, *runs;
	struct past past __cleanup(past_free) = like_the_service(service);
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
		return fail_at(source, node->line, "there is no list of runs" LEAVE_IT);
	past.until.ms = seconds * SECOND;
	past.select = blank_table(count);
	for_each(run, runs->items, runs->count)
		if (read_run(source, *run, service, &past))
			return -1;
	history_add(&service->history, &past);
	return 0;
}

int read_pasts(const struct source *source, const struct node *node, struct service *service)
{
	if (expect(source, node, NODE_LIST, "a list of past tables"))
		return -1;
	if (node->count > PCHLB_MAX_PASTS)
		return fail_at(source, node->line, "a service has at most %d past tables" LEAVE_IT,
			       PCHLB_MAX_PASTS);
	for_each(item, node->items, node->count)
		if (read_past(source, *item, service))
			return -1;
	return 0;
}
