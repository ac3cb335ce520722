// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The NAT modes: the room in the table, source ports, and backends that refuse connections. */
#include "examine.h"

static void examine_table(struct findings *findings, const struct nat_load *load)
{
	enum shortage shortage = load->shortages[PCHLB_NAT_ENTRY];
	struct text fix = text("pchlb upgrade --max-nat-flows %u",
			       min(2 * load->limit, (uint32_t)PCHLB_MAX_NAT_FLOWS));

	if (shortage)
		report(findings, "nat-table", shortage == HAS_DROPPED ? PROBLEM : ADVICE,
		       text("the NAT table was full in the last %d minutes, so %s; unless that was a "
			    "flood, make it larger",
			    SHORTAGE_MINUTES, shortage_effects[shortage]),
		       fix);
	else if (nat_table_load(load) >= NEARLY_FULL)
		report(findings, "nat-table", ADVICE,
		       text("the NAT table is nearly full: flows need %u of its %u entries",
			    load->needed, load->limit),
		       fix);
}

/* Returns whether its source ports are nearly used up. */
static bool examine_backend(struct findings *findings, const struct service *service,
			    const struct backend *backend, enum shortage shortage)
{
	struct text name = shell_word(service_key_text(&service->key).s);
	struct text address = shell_word(endpoint_text(&backend->at).s);

	if (backend->refusing && backend_is_available(backend))
		report(findings, "refusing-backend", ADVICE,
		       text("backend %s of %s refuses connections, so they go to other backends if "
			    "any accepts them; check its server",
			    address.s, name.s),
		       text("pchlb backend down %s %s", name.s, address.s));
	if (backend->port_load < NEARLY_FULL)
		return false;
	report(findings, "nat-ports", shortage == HAS_DROPPED ? PROBLEM : ADVICE,
	       text("%.0f%% of the source ports towards backend %s of %s are in use; add backends, "
		    "or addresses for SNAT",
		    100 * backend->port_load, address.s, name.s),
	       text("pchlb service set %s --nat-source PREFIX", name.s));
	return true;
}

void examine_nat(struct findings *findings, const struct services *services,
		 const struct nat_load *load)
{
	enum shortage shortage = load->shortages[PCHLB_NAT_PORT];
	bool is_explained = false;

	examine_table(findings, load);
	for_each(service, services->items, services->count)
		for_each(backend, service->backends, service->backend_count)
			is_explained |= examine_backend(findings, service, backend, shortage);
	if (shortage && !is_explained)
		report(findings, "nat-ports", shortage == HAS_DROPPED ? PROBLEM : ADVICE,
		       text("the source ports towards a backend ran out in the last %d minutes, so %s; "
			    "unless that was a flood, add backends, or addresses for SNAT",
			    SHORTAGE_MINUTES, shortage_effects[shortage]),
		       text("pchlb service set SERVICE --nat-source PREFIX"));
}
