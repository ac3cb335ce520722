// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <math.h>

#include "slots.h"
#include "table.h"

static bool is_not_draining(const struct backend *backend)
{
	return backend->options.state != STATE_DRAIN;
}

/* The first of these that has a backend serves the flows. */
static const struct candidate {
	enum pchlb_pool pool;
	bool backup;
	bool (*takes_flows)(const struct backend *backend);
} candidates[] = {
	{ PCHLB_POOL_ORDINARY, false, backend_is_available },
	{ PCHLB_POOL_BACKUP, true, backend_is_available },
	{ PCHLB_POOL_ANY, false, is_not_draining },
	{ PCHLB_POOL_ANY, true, is_not_draining },
};

struct pchlb_table table_finish(uint32_t *words, uint32_t slots, uint32_t available)
{
	uint32_t *fallbacks = words + slots;
	uint32_t admitting = 0, whole = 0;

	/* A backend that sheds everything takes flows only when all the others do so too. */
	for_each(slot, fallbacks, available) {
		uint32_t admit = pchlb_slot_admit(words[*slot]);

		whole += admit == PCHLB_ADMIT_ALL;
		if (admit)
			fallbacks[admitting++] = *slot;
	}
	return (struct pchlb_table){
		.words = words,
		.slots = available ? slots : 0,
		.fallbacks = whole == slots ? 0 : (admitting ?: available),
		.mask = pch_smear(slots - 1),
	};
}

static struct pchlb_table build(const struct service *service, const struct candidate *candidate)
{
	const struct slots *slots = &service->slots[candidate->backup];
	uint32_t *words = allocate(slots->count, 2 * sizeof(*words));
	uint32_t available = 0;

	for (uint32_t slot = 0; slot < slots->count; slot++) {
		uint32_t owner = slots->owners[slot];

		if (owner == HOLE || !candidate->takes_flows(&service->backends[owner]))
			continue;
		words[slot] = pchlb_slot(owner,
					 PCHLB_ADMIT_ALL - backend_shed(&service->backends[owner]));
		words[slots->count + available++] = slot;
	}
	return table_finish(words, slots->count, available);
}

struct table table_build(const struct service *service)
{
	const struct service_options *options = &service->options;
	enum pchlb_hash hash = options->persistence ? PCHLB_HASH_SOURCE : options->hash;
	struct table table = {
		.pool = PCHLB_POOL_EMPTY,
		.hash = hash,
		.stem = pchlb_salt_stem(options->seed, hash, service->key.proto),
	};

	for_each(candidate, candidates, ARRAY_SIZE(candidates)) {
		if (candidate->pool == PCHLB_POOL_ANY && options->when_empty != PCHLB_EMPTY_ANY)
			break;
		table.select = build(service, candidate);
		if (table.select.slots) {
			table.pool = candidate->pool;
			break;
		}
		table_free(&table);
	}
	return table;
}

void table_free(struct table *table)
{
	free((void *)table->select.words);
	table->select = (struct pchlb_table){};
}

enum pchlb_pool service_pool(const struct service *service)
{
	struct table table __cleanup(table_free) = table_build(service);

	return table.pool;
}

bool service_keeps_flows_on(const struct service *service, const struct backend *backend)
{
	/* Finding the pool takes time, and it seldom matters. */
	if (!backend->health.gives_way &&
	    (backend_is_alive(backend) || service->options.when_empty != PCHLB_EMPTY_ANY))
		return backend_is_alive(backend);
	return backend_keeps_flows(backend, service_pool(service));
}

bool table_choose(const struct table *table, uint64_t key, struct pchlb_choice *choice)
{
	if (!table->select.slots)
		return false;
	pchlb_select(&table->select, key, choice);
	return true;
}

uint64_t table_key(const struct table *table, const struct endpoint *client,
		   const struct endpoint *vip)
{
	union pchlb_ports ports = { .source = htons(client->port), .dest = htons(vip->port) };

	return pchlb_key(pchlb_salt_at(table->stem, table->hash, &vip->addr), table->hash,
			 &client->addr, ports);
}

double *expected_shares(const struct service *service)
{
	struct table table __cleanup(table_free) = table_build(service);
	const struct pchlb_table *select = &table.select;
	double *shares = allocate(service->backend_count, sizeof(*shares));
	uint32_t slots_by_admit[PCHLB_ADMIT_ALL + 1] = {};
	double share_by_admit[PCHLB_ADMIT_ALL + 1] = {};
	uint32_t admitting = select->slots;
	double fallback = 0;

	if (!select->slots)
		return shares;
	for_each(word, select->words, select->slots)
		slots_by_admit[pchlb_slot_admit(*word)]++;
	/* The flows of one percentile spread evenly over the slots that admit it, or fall back. */
	for (int percentile = 0; percentile < PCHLB_ADMIT_ALL; percentile++) {
		double missed;

		admitting -= slots_by_admit[percentile];
		missed = pow(1 - (double)admitting / select->slots, PCHLB_PROBES);
		fallback += missed / PCHLB_ADMIT_ALL;
		share_by_admit[percentile + 1] = share_by_admit[percentile] +
						 (1 - missed) / PCHLB_ADMIT_ALL / (admitting ?: 1);
	}
	for_each(word, select->words, select->slots)
		shares[pchlb_slot_backend(*word)] += share_by_admit[pchlb_slot_admit(*word)];
	for_each(slot, select->words + select->slots, select->fallbacks)
		shares[pchlb_slot_backend(select->words[*slot])] += fallback / select->fallbacks;
	return shares;
}

double expected_probes(const struct service *service)
{
	struct table table __cleanup(table_free) = table_build(service);
	uint32_t slots_by_admit[PCHLB_ADMIT_ALL + 1] = {}, rejecting = 0;
	double probes = 0;

	for_each(word, table.select.words, table.select.slots)
		slots_by_admit[pchlb_slot_admit(*word)]++;
	for (int percentile = 0; table.select.slots && percentile < PCHLB_ADMIT_ALL; percentile++) {
		double miss;

		rejecting += slots_by_admit[percentile];
		miss = (double)rejecting / table.select.slots;
		probes += miss < 1 ? (1 - pow(miss, PCHLB_PROBES + 1)) / (1 - miss) :
				     PCHLB_PROBES + 1;
	}
	return probes / PCHLB_ADMIT_ALL;
}

double moved_share(const struct service *before, const struct service *after, uint32_t samples)
{
	struct table old __cleanup(table_free) = table_build(before);
	struct table new __cleanup(table_free) = table_build(after);
	uint32_t *positions __free = match_backends(before, after);
	const struct endpoint vip = { after->key.vip, 1 };
	uint32_t moved = 0;

	if (!old.select.slots || !new.select.slots)
		return old.select.slots ? 1 : 0;
	for (uint32_t i = 0; i < samples; i++) {
		struct endpoint client = { .addr.halves = { 1, i }, .port = 1 };
		struct pchlb_choice from, to;

		pchlb_select(&old.select, table_key(&old, &client, &vip), &from);
		pchlb_select(&new.select, table_key(&new, &client, &vip), &to);
		moved += positions[from.backend] != to.backend;
	}
	return (double)moved / samples;
}
