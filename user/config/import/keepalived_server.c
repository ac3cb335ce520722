// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "keepalived_check.h"
#include "keepalived_server.h"

#define DEFAULT_PERSISTENCE 360 /* seconds */

static void read_scheduling(struct site *site, struct service *service, struct statement *block)
{
	struct statement *scheduler = statement_find(block, "lvs_sched", "lb_algo");
	struct statement *timeout = statement_find(block, "persistence_timeout", NULL);
	struct statement *mask = statement_find(block, "persistence_granularity", NULL);
	struct scheduling scheduling = { value_of(scheduler, "wlc") };

	if (scheduler_hashes(scheduling.scheduler)) {
		scheduling.by_port = statement_find(block, "sh-port", "mh-port") ||
				     statement_find(block, "flag-2", NULL);
		/* We always fall back from a backend that is not available. */
		statement_find(block, "sh-fallback", "mh-fallback");
		statement_find(block, "flag-1", NULL);
	}
	if (timeout)
		scheduling.persistence = timeout->word_count > 1 ?
						 number_of(site, timeout, UINT32_MAX, 0) :
						 DEFAULT_PERSISTENCE;
	/* keepalived turns persistence on for a granularity, and for a service on all ports. */
	if (!scheduling.persistence && ((mask && !timeout) || !service->key.port_min))
		scheduling.persistence = DEFAULT_PERSISTENCE;
	site->at = (scheduler ?: block)->place;
	site_schedule(site, service, &scheduling);
	if (mask && site_set_netmask(service, value_of(mask, "")))
		note_bad_value(site, mask);
}

/* "lvs_method TUN type gue port 6080 nocsum". @statement may be NULL. FNAT is DPVS's word. */
static int parse_method(struct site *site, struct statement *statement, struct method *method)
{
	static const char *const names[] = { "NAT", "DR", "TUN", "FNAT", "FULLNAT", NULL };
	static const uint8_t modes[] = { PCHLB_MODE_NAT, PCHLB_MODE_DSR, PCHLB_MODE_IPIP,
					 PCHLB_MODE_FULLNAT, PCHLB_MODE_FULLNAT };
	int position = parse_name(value_of(statement, "NAT"), names);

	if (position < 0)
		return fail("the forwarding method %s", failure());
	*method = (struct method){ modes[position] };
	for (size_t i = 2; statement && statement_word(statement, i); i++) {
		const char *word = statement->words[i];

		if (!strcmp(word, "type"))
			method->tunnel_type = statement_word(statement, ++i);
		else if (!strcmp(word, "port"))
			method->tunnel_port = statement_word(statement, ++i);
		else if (strcmp(word, "nocsum") != 0)
			note_on(site, statement, "the tunnel option %s has no equivalent",
				quoted(word).s);
	}
	return 0;
}

/* Adds a real or sorry server, and gives its address. Returns 1 if it is left out. */
static int add_server(struct site *site, struct service *service, struct statement *server,
		      struct statement *forwarding, struct backend *backend)
{
	struct method method;
	int result = 1;

	site->at = server->place;
	if (endpoint_of(server, &backend->at) || parse_method(site, forwarding, &method))
		note(site, "backend %s is left out: %s", quoted(value_of(server, "")).s, failure());
	else
		result = site_add_backend(site, service, *backend, &method);
	if (result)
		statement_skip(server);
	return result;
}

/* The first real server that has checks gives them to the service. */
static void share_checks(struct site *site, struct service *service, struct statement *server,
			 const struct service *checked)
{
	if (!checks_equal(service, checked) && (service->check_count || service->backend_count > 1))
		note_on(site, server,
			"the real servers of %s differ in their checks; all get those of the first",
			service_key_text(&service->key).s);
	if (service->check_count)
		return;
	for_each(check, checked->checks, checked->check_count)
		service_add_check(service, check);
}

static int add_real_server(struct site *site, struct service *service, struct statement *server,
			   struct statement *forwarding, uint32_t weight)
{
	struct service checked __cleanup(service_free) = {};
	struct backend backend = backend_default();
	int result;

	backend.options.weight =
		number_of(site, statement_find(server, "weight", NULL), INT32_MAX, weight);
	backend.options.max_connections =
		number_of(site, statement_find(server, "uthreshold", NULL), MAX_FLOWS, 0);
	result = add_server(site, service, server,
			    statement_find(server, "lvs_method", NULL) ?: forwarding, &backend);
	if (result)
		return min(result, 0);
	keepalived_checks(site, service, server, &backend.at, &checked);
	share_checks(site, service, server, &checked);
	return 0;
}

static int add_sorry_server(struct site *site, struct service *service, struct statement *block,
			    struct statement *forwarding)
{
	struct statement *server = statement_find(block, "sorry_server", NULL);
	struct backend backend = backend_default();
	int result;

	if (!server)
		return 0;
	backend.options.backup = true;
	result = add_server(site, service, server,
			    statement_find(block, "sorry_server_lvs_method", NULL) ?: forwarding,
			    &backend);
	if (!result && service->check_count)
		note(site, "a sorry server becomes a backup, which must pass the service's check");
	return min(result, 0);
}

/* A quorum is a sum of weights. It becomes the number of average backends that reach it. */
static void read_quorum(struct site *site, struct service *service, struct statement *block)
{
	struct statement *statement = statement_find(block, "quorum", NULL);
	uint64_t quorum = number_of(site, statement, INT32_MAX, 1), total = service_weight(service);

	if (quorum <= 1)
		return;
	service->options.min_backends =
		total ? min(DIV_ROUND_UP(quorum * service->backend_count, total), MAX_SLOTS) : 1;
	note_on(site, statement,
		"'quorum' becomes 'min-backends', which counts backends and not their weights; "
		"below it the VIP is not announced, but the remaining backends still serve");
}

int keepalived_add_service(struct site *site, struct statement *block,
			   const struct service_key *key)
{
	struct statement *forwarding = statement_find(block, "lvs_method", "lb_kind");
	uint32_t weight = number_of(site, statement_find(block, "weight", NULL), INT32_MAX, 1);
	struct service *service = site_add_service(site, key);
	struct method method;

	if (!service)
		return -1;
	read_scheduling(site, service, block);
	if (!parse_method(site, forwarding, &method))
		service->options.mode = method.mode;
	for_each_statement(server, block)
		if (statement_is(server, "real_server") &&
		    add_real_server(site, service, server, forwarding, weight))
			return -1;
	/* With no check, it has nothing to time. */
	if (!service->check_count)
		value_of(statement_find(block, "delay_loop", NULL), NULL);
	read_quorum(site, service, block);
	return add_sorry_server(site, service, block, forwarding);
}
