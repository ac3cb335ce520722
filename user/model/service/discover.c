// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "options.h"

const struct discover no_discover = { .socket = "/var/run/docker.sock" };

const struct discover *discover_of(const struct service *service)
{
	return service->discover ?: &no_discover;
}

int discover_validate(const struct discover *discover, const struct service *service)
{
	if (!discover->label[0])
		return fail("discover: it needs a label, like 'label: app=web'");
	if (discover->socket[0] != '/')
		return fail("discover: the socket %s must be a path that starts with '/'",
			    quoted(discover->socket).s);
	if (discover->port && !pchlb_mode_is_nat(service->options.mode))
		return fail("discover: mode %s cannot change ports; remove 'port'",
			    mode_names[service->options.mode]);
	return 0;
}
