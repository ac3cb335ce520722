// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>

#include "keepalived_check.h"

/* keepalived's defaults. */
#define DELAY_LOOP (60 * SECOND)
#define CONNECT_TIMEOUT (5 * SECOND)
#define HTTP_STATUSES "200-299"

#define MAX_RETRY 99

/* Sets @key from @statement, which may be NULL, unless that makes the check invalid. */
static void set_from(struct site *site, struct check *check, const char *key,
		     struct statement *statement)
{
	struct service any_service = service_default();
	struct check changed = *check;

	if (!statement)
		return;
	if (!setting_parse(setting_find(check_settings, key), value_of(statement, ""), &changed) &&
	    !check_validate(&changed, &any_service.key, any_service.options.mode)) {
		*check = changed;
		return;
	}
	note_bad_value(site, statement);
}

static void read_statuses(struct site *site, struct check *check, struct statement *url)
{
	struct statement *last = NULL;
	struct text list = {};

	for_each_statement(codes, url) {
		if (!statement_is(codes, "status_code"))
			continue;
		last = codes;
		for (size_t i = 1; statement_word(codes, i); i++)
			list = text("%s %s", list.s, codes->words[i]);
	}
	if (last && statuses_parse(list.s, &check->status))
		note_bad_value(site, last);
}

/* A pattern with no special character is plain text. */
static void read_regex(struct site *site, struct check *check, struct statement *url)
{
	struct statement *regex = statement_find(url, "regex", NULL);
	bool plain = !strpbrk(value_of(regex, ""), "\\^$.|?*+()[]{}");

	for_each_statement(option, url)
		plain &= strncmp(option->words[0], "regex_", strlen("regex_")) != 0;
	if (plain)
		set_from(site, check, "expect", regex);
	else if (regex)
		note_on(site, regex, "'regex' has no equivalent; 'expect' can look for plain text");
}

static void read_http(struct site *site, struct check *check, struct statement *checker)
{
	struct statement *url = NULL, *digest;

	/* keepalived does not verify a certificate. */
	check->verify = check->type != CHECK_HTTPS;
	statuses_parse(HTTP_STATUSES, &check->status);
	for_each_statement(each, checker) {
		if (!statement_is(each, "url"))
			continue;
		statement_word(each, 0);
		if (url) {
			note_on(site, each,
				"a check has one path, so only the first 'url' is kept");
			statement_skip(each);
		}
		url = url ?: each;
	}
	set_from(site, check, "host", find_inherited(url ?: checker, "virtualhost", NULL));
	/* The host is always sent as the name for TLS. */
	switch_of(site, statement_find(checker, "enable_sni", NULL));
	if (!url)
		return;
	set_from(site, check, "path", statement_find(url, "path", NULL));
	read_statuses(site, check, url);
	read_regex(site, check, url);
	digest = statement_find(url, "digest", NULL);
	if (value_of(digest, NULL))
		note_on(site, digest, "'digest' has no equivalent; 'expect' can look for text");
}

/* Pairs of digits, and a last single digit of a word, are bytes. */
static int parse_hex(struct statement *statement, struct bytes *bytes)
{
	struct bytes parsed = {};

	for (size_t i = 1; statement_word(statement, i); i++) {
		for (const char *at = statement->words[i]; *(at += strspn(at, " "));) {
			int len = isxdigit((unsigned char)at[1]) ? 2 : 1;

			if (!isxdigit((unsigned char)*at))
				return fail("%s is not plain hexadecimal", quoted(at).s);
			if (parsed.size == sizeof(parsed.data))
				return fail("it is longer than %zu bytes", sizeof(parsed.data));
			parsed.data[parsed.size++] = strtoul(text("%.*s", len, at).s, NULL, 16);
			at += len;
		}
	}
	*bytes = parsed;
	return 0;
}

static void read_udp(struct site *site, struct check *check, struct statement *checker)
{
	struct statement *payload = statement_find(checker, "payload", NULL);
	struct statement *reply = statement_find(checker, "require_reply", NULL);

	check->require_reply = reply != NULL;
	if (payload && parse_hex(payload, &check->send))
		note_bad_value(site, payload);
	if (reply && parse_hex(reply, &check->expect))
		note_on(site, reply, "any reply will pass, because %s", failure());
}

static void read_dns(struct site *site, struct check *check, struct statement *checker)
{
	set_from(site, check, "query", statement_find(checker, "name", NULL));
	set_from(site, check, "query-type", statement_find(checker, "type", NULL));
}

static void read_smtp(struct site *site, struct check *check, struct statement *checker)
{
	note_on(site, checker, "SMTP_CHECK becomes a tcp check, which does not read the greeting");
}

static const struct kind {
	const char *keyword;
	enum check_type type;
	uint8_t retry; /* keepalived's default */
	void (*read)(struct site *site, struct check *check, struct statement *checker);
} kinds[] = {
	{ "TCP_CHECK", CHECK_TCP, 1 },
	{ "HTTP_GET", CHECK_HTTP, 1, read_http },
	{ "SSL_GET", CHECK_HTTPS, 1, read_http },
	{ "UDP_CHECK", CHECK_UDP, 1, read_udp },
	{ "DNS_CHECK", CHECK_DNS, 3, read_dns },
	{ "SMTP_CHECK", CHECK_TCP, 1, read_smtp },
};

static const struct kind *kind_of(const struct statement *statement)
{
	for_each(kind, kinds, ARRAY_SIZE(kinds))
		if (statement_is(statement, kind->keyword))
			return kind;
	return NULL;
}

static void read_timing(struct site *site, struct check *check, struct statement *checker)
{
	struct statement *pause = find_inherited(checker, "delay_before_retry", NULL);
	uint64_t delay;

	check->interval = DELAY_LOOP;
	check->timeout = CONNECT_TIMEOUT;
	check->rise = 1;
	check->fall = 1 + number_of(site, find_inherited(checker, "retry", "nb_get_retry"),
				    MAX_RETRY, kind_of(checker)->retry);
	set_from(site, check, "interval", find_inherited(checker, "delay_loop", NULL));
	set_from(site, check, "timeout", find_inherited(checker, "connect_timeout", NULL));
	if (pause && parse_duration(value_of(pause, ""), check->interval, check->interval, &delay))
		note_on(site, pause,
			"'delay_before_retry' has no equivalent; a retry comes after 'interval'");
	if (switch_of(site, find_inherited(checker, "alpha", NULL)))
		check->initial = INITIAL_DOWN;
	if (switch_of(site, find_inherited(checker, "inhibit_on_failure", NULL)))
		check->on_failure = ON_FAILURE_DRAIN;
}

static void read_target(struct site *site, struct check *check, const struct service *service,
			struct statement *checker, const struct endpoint *at)
{
	struct statement *address = statement_find(checker, "connect_ip", NULL);
	uint16_t own = at->port ?: service->key.port_min;
	uint16_t usual = pchlb_mode_is_nat(service->options.mode) ? own : service->key.port_min;
	union pchlb_addr target;

	check->port =
		number_of(site, statement_find(checker, "connect_port", NULL), UINT16_MAX, 0) ?:
												own;
	if (check->port == usual && service->key.port_min == service->key.port_max)
		check->port = 0;
	if (address &&
	    (addr_parse(value_of(address, ""), &target) || addr_compare(&target, &at->addr)))
		note_on(site, address,
			"'connect_ip' has no equivalent; the check goes to the backend's address");
}

struct check keepalived_check(struct site *site, const struct service *service,
			      struct statement *server, const struct endpoint *at)
{
	struct statement *checker = NULL;
	struct check check = no_check;

	for_each_statement(each, server) {
		if (!kind_of(each))
			continue;
		if (checker) {
			note_on(site, each,
				"a service has one check, so this further %s is ignored",
				each->words[0]);
			statement_skip(each);
		}
		checker = checker ?: each;
	}
	if (!checker)
		return no_check;
	statement_word(checker, 0);
	check.type = kind_of(checker)->type;
	read_timing(site, &check, checker);
	read_target(site, &check, service, checker, at);
	if (kind_of(checker)->read)
		kind_of(checker)->read(site, &check, checker);
	if (!check_validate(&check, &service->key, service->options.mode))
		return check;
	note_bad_value(site, checker);
	return no_check;
}
