// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "loopback.h"
#include "prepare.h"
#include "sys/listener.h"

int loopback_check(const struct service *service, const struct backend *backend)
{
	const struct service_key *key = &service->key;
	struct prefix vips = service_key_vips(key);
	struct endpoint named = { backend->at.addr, backend->at.port ?: key->port_min };
	struct endpoint reached = { key->vip, named.port };

	if (!pchlb_addr_is_loopback(&named.addr))
		return 0;
	if (!vips_are_local(&vips))
		return fail("backend %s of %s serves only while this host has the VIP; "
			    "unless VRRP is to bring it, run '%s'",
			    addr_text(&named.addr).s, service_key_text(key).s,
			    vips_add_command(&vips).s);
	if (has_listener(&named, key->proto) && !has_listener(&reached, key->proto))
		return fail("the clients of %s arrive at %s, but the server listens only on %s; "
			    "make it listen on all addresses",
			    service_key_text(key).s, endpoint_text(&reached).s,
			    endpoint_text(&named).s);
	return 0;
}
