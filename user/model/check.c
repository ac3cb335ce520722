// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "options.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"

const struct check no_check = {
	.interval = 2 * SECOND,
	.timeout = SECOND,
	.rise = 2,
	.fall = 3,
	.verify = true,
	.path = "/",
};

const struct check *check_of(const struct service *service)
{
	return service->check ?: &no_check;
}

enum pchlb_proto check_proto(const struct check *check)
{
	switch ((enum check_type)check->type) {
	case CHECK_UDP:
		return PCHLB_UDP;
	case CHECK_NONE:
	case CHECK_TCP:
	case CHECK_HTTP:
	case CHECK_HTTPS:
		break;
	}
	return PCHLB_TCP;
}

/* The settings that only some types have a use for. */
static int check_relevance(const struct check *check)
{
	const unsigned int https = 1 << CHECK_HTTPS, web = https | 1 << CHECK_HTTP;
	const unsigned int udp = 1 << CHECK_UDP;
	const struct use {
		const char *name;
		unsigned int types;
	} uses[] = { { "path", web },	  { "host", web },     { "status", web },
		     { "send", udp },	  { "verify", https }, { "expect", web | udp },
		     { "ca-file", https } };

	for_each(use, uses, ARRAY_SIZE(uses))
		if (!(use->types >> check->type & 1) &&
		    setting_differs(setting_find(check_settings, use->name), check, &no_check))
			return fail("type %s has no use for '%s'; remove it, or change the type",
				    setting_text(check_settings, check).s, use->name);
	return 0;
}

int check_validate(const struct check *check, const struct service *service)
{
	bool one_port = service->key.port_min == service->key.port_max;

	if (check->type == CHECK_NONE)
		return fail("it needs a type: tcp, http, https or udp");
	if (check->path[0] != '/' || strcmp(plain_or_quoted(check->path).s, check->path) != 0)
		return fail(
			"the path %s must start with '/', and have %%20 for a space and the like",
			quoted(check->path).s);
	if (check->host[strspn(check->host, HOST_CHARACTERS)])
		return fail("the host %s is not a host name; write one like www.example.com",
			    quoted(check->host).s);
	if (check->status && check->status < 100)
		return fail("the status %u is not an HTTP status; write one like 200",
			    check->status);
	if (check->via == VIA_VIP && pchlb_mode_is_nat(service->options.mode))
		return fail(
			"'via: vip' is for dsr and the tunnels; a NAT mode's path is the direct one");
	if (check->via == VIA_VIP && (check_proto(check) != service->key.proto ||
				      (check->port && (check->port < service->key.port_min ||
						       check->port > service->key.port_max))))
		return fail("'via: vip' needs the service's own protocol and port; change those");
	if (!check->port && !one_port)
		return fail("the service has many ports, so give the check a 'port'");
	return check_relevance(check);
}
