// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "check.h"
#include "dns.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"

/* In the order of their enums. */
static const char *const check_names[] = { "none", "tcp",   "http",   "https", "udp",
					   "dns",  "agent", "script", NULL };
static const char *const initial_names[] = { "up", "down", NULL };
static const char *const on_failure_names[] = { "down", "drain", "auto", "reset", NULL };
static const char *const via_names[] = { "backend", "vip", NULL };

#define CHECK(field) FIELD(check, field)

const struct setting check_settings[] = {
	{ "type", OPTION_NAME, CHECK(type), .names = check_names, .tag = 1 },
	{ "via", OPTION_NAME, CHECK(via), .names = via_names, .tag = 2 },
	{ "port", OPTION_NUMBER, CHECK(port), "PORT", .high = UINT16_MAX, .tag = 3 },
	{ "interval", OPTION_DURATION, CHECK(interval), .low = 10, .high = HOUR, .tag = 4 },
	{ "timeout", OPTION_DURATION, CHECK(timeout), .low = 10, .high = HOUR, .tag = 5 },
	{ "jitter", OPTION_DURATION, CHECK(jitter), .high = HOUR, .tag = 6 },
	{ "rise", OPTION_NUMBER, CHECK(rise), .low = 1, .high = 100, .tag = 7 },
	{ "fall", OPTION_NUMBER, CHECK(fall), .low = 1, .high = 100, .tag = 8 },
	{ "slow-start", OPTION_DURATION, CHECK(slow_start), .high = HOUR, .tag = 9 },
	{ "path", OPTION_TEXT, CHECK(path), .tag = 10 },
	{ "host", OPTION_TEXT, CHECK(host), .tag = 11 },
	{ "status", OPTION_STATUSES, CHECK(status), .tag = 12 },
	{ "send", OPTION_BYTES, CHECK(send), .tag = 13 },
	{ "expect", OPTION_BYTES, CHECK(expect), .tag = 14 },
	{ "verify", OPTION_BOOL, CHECK(verify), .tag = 15 },
	{ "ca-file", OPTION_TEXT, CHECK(ca_file), .tag = 16 },
	{ "initial", OPTION_NAME, CHECK(initial), .names = initial_names, .tag = 17 },
	{ "on-failure", OPTION_NAME, CHECK(on_failure), .names = on_failure_names, .tag = 18 },
	{ "query", OPTION_TEXT, CHECK(query), .tag = 19 },
	{ "query-type", OPTION_NAME, CHECK(query_type), .names = dns_type_names, .tag = 20 },
	{ "require-reply", OPTION_BOOL, CHECK(require_reply), .tag = 21 },
	{ "slow-start-new", OPTION_BOOL, CHECK(slow_start_new), .tag = 22 },
	{ "command", OPTION_WORDS, CHECK(command), .tag = 23 },
	{},
};

const struct check no_check = {
	.interval = 2 * SECOND,
	.timeout = SECOND,
	.rise = 2,
	.fall = 3,
	.on_failure = ON_FAILURE_AUTO,
	.verify = true,
	.require_reply = true,
	.path = "/",
	.query = ".",
};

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
	case CHECK_SCRIPT:
		break;
	}
	return PCHLB_TCP;
}

/* The settings that only some types have a use for. */
static int check_relevance(const struct check *check)
{
	const unsigned int https = 1 << CHECK_HTTPS, web = https | 1 << CHECK_HTTP;
	const unsigned int udp = 1 << CHECK_UDP, dns = 1 << CHECK_DNS, agent = 1 << CHECK_AGENT;
	const unsigned int tcp = 1 << CHECK_TCP, script = 1 << CHECK_SCRIPT;
	const struct use {
		const char *name;
		unsigned int types;
	} uses[] = { { "path", web },	    { "host", web },
		     { "status", web },	    { "send", tcp | udp | agent },
		     { "verify", https },   { "expect", tcp | web | udp | dns },
		     { "ca-file", https },  { "query", dns },
		     { "query-type", dns }, { "require-reply", udp },
		     { "rise", ~agent },    { "fall", ~agent },
		     { "command", script }, { "via", ~script } };

	for_each(use, uses, ARRAY_SIZE(uses))
		if (!(use->types >> check->type & 1) &&
		    setting_differs(setting_find(check_settings, use->name), check, &no_check))
			return fail("type %s has no use for '%s'; remove it, or change the type",
				    setting_text(check_settings, check).s, use->name);
	return 0;
}

int check_validate(const struct check *check, const struct service_key *key, enum pchlb_mode mode)
{
	bool one_port = key->port_min == key->port_max;

	if (check->type == CHECK_NONE)
		return fail("it needs a type: tcp, http, https, udp, dns, agent or script");
	if (check->path[0] != '/' || strcmp(plain_or_quoted(check->path).s, check->path) != 0)
		return fail(
			"the path %s must start with '/', and have %%20 for a space and the like",
			quoted(check->path).s);
	if (check->host[strspn(check->host, HOST_CHARACTERS)])
		return fail("the host %s is not a host name; write one like www.example.com",
			    quoted(check->host).s);
	if (dns_query_make(&(struct dns_query){}, 0, check->query, check->query_type))
		return -1;
	if (check->via == VIA_VIP && pchlb_mode_is_nat(mode))
		return fail(
			"'via: vip' is for dsr and the tunnels; a NAT mode's path is the direct one");
	if (check->via == VIA_VIP &&
	    (check_proto(check) != key->proto ||
	     (check->port && (check->port < key->port_min || check->port > key->port_max))))
		return fail("'via: vip' needs the service's own protocol and port; change those");
	if (check->type == CHECK_AGENT && !check->port)
		return fail("type agent needs the 'port' on which the backends report");
	if (check->type == CHECK_SCRIPT && check->command.data[0] != '/')
		return fail(
			"type script needs a 'command' that starts with a program's whole path, "
			"like [/usr/local/bin/check, -q]");
	if (check->type == CHECK_TCP && check->send.size && !check->expect.size)
		return fail("a tcp check that has 'send' needs 'expect' too, to judge the reply");
	if (check->slow_start_new && !check->slow_start)
		return fail("'slow-start-new' needs a time in 'slow-start'");
	if (!check->port && !one_port && check->type != CHECK_SCRIPT)
		return fail("the service has many ports, so give the check a 'port'");
	return check_relevance(check);
}
