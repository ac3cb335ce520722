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
	if (regex && regex->word_count > 2) {
		set_failure(
			"its pattern has several words and no quotes, which keepalived refuses");
		note_bad_value(site, regex);
	} else if (plain) {
		set_from(site, check, "expect", regex);
	} else if (regex) {
		note_on(site, regex, "'regex' has no equivalent; 'expect' can look for plain text");
	}
}

static void read_url(struct site *site, struct check *check, struct statement *url)
{
	struct statement *digest = statement_find(url, "digest", NULL);

	statement_word(url, 0);
	set_from(site, check, "host", statement_find(url, "virtualhost", NULL));
	set_from(site, check, "path", statement_find(url, "path", NULL));
	read_statuses(site, check, url);
	read_regex(site, check, url);
	if (value_of(digest, NULL))
		note_on(site, digest, "'digest' has no equivalent; 'expect' can look for text");
}

static void read_http(struct site *site, struct check *check, struct statement *checker)
{
	/* keepalived does not verify a certificate. */
	check->verify = check->type != CHECK_HTTPS;
	statuses_parse(HTTP_STATUSES, &check->status);
	set_from(site, check, "host", find_inherited(checker, "virtualhost", NULL));
	/* The host is always sent as the name for TLS. */
	switch_of(site, statement_find(checker, "enable_sni", NULL));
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

/* Each real server has its own script, so its address must be taken out for all to share one. */
static int add_argument(struct check *check, const char *word, const struct endpoint *backend)
{
	struct text address = addr_text(&backend->addr), general = {};
	const char *parts = pchlb_addr_is_v4(&backend->addr) ? "0123456789." : "0123456789abcdef:";

	if (strlen(word) >= sizeof(general.s))
		return words_add(&check->command, word);
	for (size_t len; *word; word += len) {
		len = strspn(word, parts) ?: 1;
		if (check->command.size && len == strlen(address.s) &&
		    !memcmp(word, address.s, len))
			general = text("%s$(" SCRIPT_ADDRESS ")", general.s);
		else
			general = text("%s%.*s", general.s, (int)len, word);
	}
	return words_add(&check->command, general.s);
}

static int parse_command(struct statement *path, struct check *check,
			 const struct endpoint *backend)
{
	for (size_t i = 1; statement_word(path, i); i++) {
		for (const char *at = path->words[i]; *(at += strspn(at, " "));) {
			char *word __free = take_shell_word(&at, " ");

			if (add_argument(check, word, backend))
				return -1;
		}
	}
	return 0;
}

/* It comes first, since no other setting is valid without it. */
static int read_command(struct statement *checker, struct check *check,
			const struct service *service, const struct endpoint *backend)
{
	struct statement *path = statement_find(checker, "misc_path", NULL);

	if (path && parse_command(path, check, backend))
		return -1;
	return check_validate(check, &service->key, service->options.mode);
}

static void read_script(struct site *site, struct check *check, struct statement *checker)
{
	struct statement *user = statement_find(checker, "user", NULL);
	struct statement *dynamic = statement_find(checker, "misc_dynamic", NULL);

	check->port = 0;
	check->timeout = check->interval;
	set_from(site, check, "timeout", statement_find(checker, "misc_timeout", NULL));
	note_on(site, user ?: checker, "a script runs as the user nobody, and with no shell");
	if (user)
		statement_skip(user);
	if (dynamic)
		note_on(site, dynamic,
			"'misc_dynamic' has no equivalent, so any status but 0 fails the check; "
			"a check of type agent can set weights");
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
	{ "MISC_CHECK", CHECK_SCRIPT, 0, read_script },
};

static const struct kind *kind_of(const struct statement *statement)
{
	for_each(kind, kinds, ARRAY_SIZE(kinds))
		if (statement_is(statement, kind->keyword))
			return kind;
	return NULL;
}

/* Its older name is known only in the blocks of HTTP checks. */
static struct statement *find_retry(struct statement *checker)
{
	struct statement *inherited = find_inherited(checker, "retry", NULL), *own;

	own = kind_of(checker)->read == read_http ?
		      statement_find(checker, "retry", "nb_get_retry") :
		      NULL;
	if (own && inherited && own != inherited)
		statement_skip(inherited);
	return own ?: inherited;
}

static void read_timing(struct site *site, struct check *check, struct statement *checker)
{
	struct statement *pause = find_inherited(checker, "delay_before_retry", NULL);
	uint64_t delay;

	check->interval = DELAY_LOOP;
	check->timeout = CONNECT_TIMEOUT;
	check->rise = 1;
	check->fall = 1 + number_of(site, find_retry(checker), MAX_RETRY, kind_of(checker)->retry);
	set_from(site, check, "interval", find_inherited(checker, "delay_loop", NULL));
	set_from(site, check, "timeout", find_inherited(checker, "connect_timeout", NULL));
	if (pause && parse_duration(value_of(pause, ""), check->interval, check->interval, &delay))
		note_on(site, pause,
			"'delay_before_retry' has no equivalent; a retry comes after 'interval'");
	if (switch_of(site, find_inherited(checker, "alpha", NULL)))
		check->initial = INITIAL_DOWN;
	check->on_failure =
		switch_of(site, find_inherited(checker->parent, "inhibit_on_failure", NULL)) ?
			ON_FAILURE_DRAIN :
			ON_FAILURE_DOWN;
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

/* keepalived wants each url of an HTTP check to pass, so each becomes a check. */
static void add_checks(struct site *site, struct service *checked, struct statement *checker,
		       struct check check)
{
	bool is_http = kind_of(checker)->read == read_http;
	uint32_t before = checked->check_count;

	for_each_statement(url, checker) {
		struct check one = check;

		if (!is_http || !statement_is(url, "url"))
			continue;
		read_url(site, &one, url);
		service_add_check(checked, &one);
	}
	if (checked->check_count == before)
		service_add_check(checked, &check);
}

void keepalived_checks(struct site *site, const struct service *service, struct statement *server,
		       const struct endpoint *at, struct service *checked)
{
	for_each_statement(checker, server) {
		struct check check = no_check;

		if (!kind_of(checker))
			continue;
		statement_word(checker, 0);
		check.type = kind_of(checker)->type;
		if (check.type == CHECK_SCRIPT && read_command(checker, &check, service, at)) {
			note_bad_value(site, checker);
			continue;
		}
		read_timing(site, &check, checker);
		read_target(site, &check, service, checker, at);
		if (kind_of(checker)->read)
			kind_of(checker)->read(site, &check, checker);
		if (check_validate(&check, &service->key, service->options.mode))
			note_bad_value(site, checker);
		else
			add_checks(site, checked, checker, check);
	}
	if (checked->check_count > MAX_CHECKS)
		note_on(site, server, "a service has at most %d checks, so the rest are ignored",
			MAX_CHECKS);
	checked->check_count = min(checked->check_count, MAX_CHECKS);
}
