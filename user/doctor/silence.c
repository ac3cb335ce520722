// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Backends and services that get SYNs and complete no connection. */
#include "examine.h"

static const char *likely_causes(const struct service *service)
{
	if (pchlb_mode_is_nat(service->options.mode))
		return "its server, its route back through this host";
	if (pchlb_mode_is_on_link(service->options.mode))
		return "its server, its VIP, its rp_filter";
	return "its server, its VIP, its agent, its rp_filter";
}

void examine_silence(struct findings *findings, const struct service *service)
{
	struct text name = shell_word(service_key_text(&service->key).s);

	if (service->silent)
		report(findings, "silent-service", PROBLEM,
		       text("service %s gets SYNs and almost nothing else; either no backend "
			    "can answer its clients, or the SYNs are a flood from forged addresses",
			    name.s),
		       text("pchlb trace %s --count 20", name.s));
	for_each(backend, service->backends, service->backend_count) {
		struct text address;

		if (!backend->silent)
			continue;
		address = shell_word(endpoint_text(&backend->at).s);
		report(findings, "silent-backend", PROBLEM,
		       text("backend %s of %s gets SYNs and completes no connection; check %s, and "
			    "any filter on the way",
			    address.s, name.s, likely_causes(service)),
		       text("pchlb backend down %s %s", name.s, address.s));
	}
}
