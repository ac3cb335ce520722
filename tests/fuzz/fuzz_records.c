// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* What a peer sends: the records, and the past tables that are put together from them. */
#include "fuzz.h"
#include "model/placement/history.h"
#include "sync/wire/history_records.h"

/* The daemon's bound is its max-slots. */
#define MOST_SLOTS 4096

static void check_round_trip(const struct record *record)
{
	uint8_t bytes[MAX_RECORD], bytes_again[MAX_RECORD];
	size_t size = record_encode(record, bytes);
	struct record again;

	assert(record_decode(&again, bytes, size - 1) == 0);
	assert(record_decode(&again, bytes, size) == (int)size);
	assert(record_encode(&again, bytes_again) == size && !memcmp(bytes, bytes_again, size));
}

static void check_history(const struct draft *draft)
{
	struct history history __cleanup(history_free) = draft_history(draft, 1);

	assert(history.count <= PCHLB_MAX_PASTS);
	for_each(past, history.pasts, history.count) {
		for (uint64_t key = 0; key < 8; key++) {
			struct pchlb_choice choice;

			pchlb_select(&past->select, pch_mix(key), &choice);
			assert(choice.backend == GONE ||
			       choice.backend < draft->service->backend_count);
		}
	}
}

static int take(struct draft *draft, const struct service *service, const struct record *record)
{
	check_round_trip(record);
	if (record->kind == RECORD_RUN)
		return draft_add(draft, &record->run);
	if (record->kind == RECORD_HISTORY_END && draft->service)
		check_history(draft);
	if (record->kind != RECORD_HISTORY)
		return 0;
	for_each(table, record->history.tables, record->history.count)
		if (table->slots > MOST_SLOTS)
			return 0;
	draft_begin(draft, service, &record->history);
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct service service __cleanup(service_free) = service_default();
	struct draft draft __cleanup(draft_free) = {};
	struct record record;
	int used;

	endpoint_parse("10.0.0.11", &append(service.backends, service.backend_count)->at);
	while ((used = record_decode(&record, data, size))) {
		if (used < 0 || take(&draft, &service, &record)) {
			check_failure();
			return 0;
		}
		assert((size_t)used <= size);
		data += used;
		size -= used;
	}
	/* The daemon's buffer has room for no more. */
	assert(size < MAX_RECORD);
	return 0;
}
