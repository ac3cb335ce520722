// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The room in the tables of flows, clients and QUIC ids, and the changes that wait for it. */
#include <time.h>

#include "examine.h"
#include "store/arena/watches.h"
#include "store/flows/tables.h"

/* A hash spreads the entries evenly, so the start of a large table stands for all of it. */
#define MAX_SAMPLED (1U << 20)

static const struct table_kind {
	enum pchlb_flow_table table;
	const char *name, *effect;
} kinds[] = {
	{ PCHLB_FLOW_TABLE, "the flow table", "some flows got no entry" },
	{ PCHLB_CLIENT_TABLE, "the client table", "persistence did not keep some clients" },
	{ PCHLB_QUIC_TABLE, "the QUIC table", "some connection ids were not learnt" },
};

static uint64_t ms_since(const struct clock *clock, uint32_t tick)
{
	return ticks_to_ms(clock->hz, clock->ticks - min(tick, clock->ticks));
}

/* Like "14:05:09 UTC (3m20s ago)". */
static struct text moment_text(const struct clock *clock, uint32_t tick)
{
	uint64_t ago = ms_since(clock, tick);
	time_t then = (time_t)((clock->wall - ago) / SECOND);
	struct text time = {};
	struct tm local;

	if (localtime_r(&then, &local))
		strftime(time.s, sizeof(time.s), "%T %Z", &local);
	return text("%s (%s%llus ago)", time.s, ago < MINUTE ? "" : text("%llum", ago / MINUTE).s,
		    ago % MINUTE / SECOND);
}

static struct text growth(const struct tables *tables)
{
	return text(
		"pchlb upgrade --max-flows %llu",
		min(2ULL * tables->balancer->state->limits.flows, (unsigned long long)MAX_FLOWS));
}

/* The share of the entries that would not give way to a new one. */
static double load_of(const struct tables *tables, enum pchlb_flow_table table)
{
	size_t sampled = min(tables->of[table].count, (size_t)MAX_SAMPLED), kept = 0;

	for (size_t i = 0; i < sampled; i++)
		kept += pchlb_eviction_cost(tables_entry(tables, table, i).lease,
					    tables->clock.ticks,
					    tables->clock.hz) == PCHLB_NEVER_EVICTED;
	return sampled ? (double)kept / (double)sampled : 0;
}

static void examine_table(struct findings *findings, const struct tables *tables,
			  const struct table_kind *kind)
{
	uint32_t full_at = READ_ONCE(tables->balancer->state->full_at[kind->table]);
	uint64_t ago = ms_since(&tables->clock, full_at);
	double load = load_of(tables, kind->table);

	if (full_at && ago < HOUR)
		report_each(
			findings, "table-full", ago < SHORTAGE_MINUTES * MINUTE ? PROBLEM : ADVICE,
			text("%s was full at %s, so %s; unless that was a flood, make the tables larger",
			     kind->name, moment_text(&tables->clock, full_at).s, kind->effect),
			growth(tables));
	else if (load >= NEARLY_FULL)
		report_each(findings, "table-load", ADVICE,
			    text("%s is nearly full: %.0f%% of its %zu entries are needed now",
				 kind->name, 100 * load, tables->of[kind->table].count),
			    growth(tables));
}

static int examine_changes(struct findings *findings, const struct tables *tables,
			   const struct services *services)
{
	struct watches watches __cleanup(watches_close) = {};

	/* In a table that has grown since, each flow that is held gets an entry with its next
	 * packet. */
	if (!tables->balancer->state->full_at[PCHLB_FLOW_TABLE])
		return 0;
	if (watches_open(&watches, tables->balancer, false))
		return -1;
	for_each(service, services->items, services->count) {
		union pchlb_hold hold = watches_postponement(&watches, service);

		if (service->history.count && hold.until > tables->clock.ticks)
			report_each(
				findings, "change-held", PROBLEM,
				text("a change of %s has been held back since %s: some flows that it "
				     "moved found no room in the flow table, and go as they did before",
				     service_key_text(&service->key).s,
				     moment_text(&tables->clock, hold.from).s),
				growth(tables));
	}
	return 0;
}

int examine_room(struct findings *findings, const struct balancer *balancer,
		 const struct services *services)
{
	struct tables tables __cleanup(tables_close) = {};

	if (tables_open(&tables, balancer, false))
		return -1;
	for_each(kind, kinds, ARRAY_SIZE(kinds))
		examine_table(findings, &tables, kind);
	return examine_changes(findings, &tables, services);
}
