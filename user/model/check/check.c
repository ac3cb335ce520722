// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "dns.h"
#include "model/service/options.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"

const struct check no_check = {
	.interval = 2 * SECOND,
	.timeout = SECOND,
	.rise = 2,
	.fall = 3,
	.verify = true,
	.require_reply = true,
	.path = "/",
	.query = ".",
};

const struct check *check_of(const struct service *service)
{
	return service->check ?: &no_check;
}

enum pchlb_proto check_proto(const struct check *check)
{
	switch ((enum check_type)check->type) {
	case CHECK_UDP:
	case CHECK_DNS:
		return PCHLB_UDP;
	case CHECK_NONE:
	case CHECK_TCP:
	case CHECK_HTTP:
	case CHECK_HTTPS:
	case CHECK_AGENT:
		break;
	}
	return PCHLB_TCP;
}

/* The settings that only some types have a use for. */
static int check_relevance(const struct check *check)
{
	const unsigned int https = 1 << CHECK_HTTPS, web = https | 1 << CHECK_HTTP;
	const unsigned int udp = 1 << CHECK_UDP, dns = 1 << CHECK_DNS, agent = 1 << CHECK_AGENT;
	const struct use {
		const char *name;
		unsigned int types;
	} uses[] = { { "path", web },	       { "host", web },	    { "status", web },
		     { "send", udp | agent },  { "verify", https }, { "expect", web | udp | dns },
		     { "ca-file", https },     { "query", dns },    { "query-type", dns },
		     { "require-reply", udp }, { "rise", ~agent },  { "fall", ~agent } };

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
		return fail("it needs a type: tcp, http, https, udp, dns or agent");
	if (check->path[0] != '/' || strcmp(plain_or_quoted(check->path).s, check->path) != 0)
		return fail(
			"the path %s must start with '/', and have %%20 for a space and the like",
			quoted(check->path).s);
	if (check->host[strspn(check->host, HOST_CHARACTERS)])
		return fail("the host %s is not a host name; write one like www.example.com",
			    quoted(check->host).s);
	if (dns_query_make(&(struct dns_query){}, 0, check->query, check->query_type))
		return -1;
	if (check->via == VIA_VIP && pchlb_mode_is_nat(service->options.mode))
		return fail(
			"'via: vip' is for dsr and the tunnels; a NAT mode's path is the direct one");
	if (check->via == VIA_VIP && (check_proto(check) != service->key.proto ||
				      (check->port && (check->port < service->key.port_min ||
						       check->port > service->key.port_max))))
		return fail("'via: vip' needs the service's own protocol and port; change those");
	if (check->type == CHECK_AGENT && !check->port)
		return fail("type agent needs the 'port' on which the backends report");
	if (check->slow_start_new && !check->slow_start)
		return fail("'slow-start-new' needs a time in 'slow-start'");
	if (!check->port && !one_port)
		return fail("the service has many ports, so give the check a 'port'");
	return check_relevance(check);
}
