// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "control/open.h"
#include "model/placement/history.h"
#include "output.h"
#include "store/arena/watches.h"
#include "store/flows/flows.h"
#include "store/store.h"
#include "words.h"

#define BLANKS " \t\r\n"

struct clients {
	struct endpoint *items;
	size_t count;
};

static void clients_free(struct clients *clients)
{
	free(clients->items);
}

static int add_client(struct clients *clients, const char *word, const struct service_key *key)
{
	struct endpoint *client = append(clients->items, clients->count);

	if (endpoint_parse(word, client))
		return fail_in("%s", "bad client");
	if (addr_family(&client->addr) != addr_family(&key->vip))
		return fail("client %s cannot reach an %s service; give an %s client",
			    quoted(word).s, addr_family_name(&key->vip),
			    addr_family_name(&key->vip));
	return 0;
}

static int read_clients(struct clients *clients, const struct service_key *key)
{
	char *line __free = NULL;
	size_t size = 0;

	for (size_t number = 1; getline(&line, &size, stdin) >= 0; number++) {
		char *rest = line, *word;

		while ((word = strsep(&rest, BLANKS)))
			if (*word && add_client(clients, word, key))
				return fail_in("standard input, line %zu", number);
	}
	return 0;
}

/*
 * One port of a range, or one VIP of a prefix, stands for the service that would get its packets.
 */
static int read_service(struct balancer *balancer, const struct service_key *key,
			struct service *service)
{
	struct service_key found = *key;

	if (balancer_open(balancer, READ))
		return -1;
	if (key->port_min == key->port_max && !key->host_bits)
		store_match(balancer, &found);
	if (store_read(balancer, &found, service) || watches_read(balancer, service, 1))
		return -1;
	balancer_unlock(balancer);
	if (service_goes_by_load(service))
		warn("new flows of %s go by the counts of connections, so this tells only what the hash "
		     "prefers",
		     service_title(service).s);
	return 0;
}

static int check_question(const struct service *service, const struct service_key *key,
			  const struct clients *clients)
{
	struct service_key example = *key;

	if (service->options.hash == PCHLB_HASH_SOURCE || service->options.persistence)
		return 0;
	example.port_min = example.port_max;
	example.host_bits = 0;
	if (key->host_bits)
		return misuse(
			"the backend depends on the VIP that the client calls; name one, like %s",
			service_key_text(&example).s);
	if (service->options.hash != PCHLB_HASH_5_TUPLE)
		return 0;
	if (key->port_min != key->port_max)
		return misuse("the backend depends on the port that the client calls; name one, "
			      "like %s",
			      service_key_text(&example).s);
	for_each(client, clients->items, clients->count)
		if (!client->port)
			return misuse(
				"client %s has no port, and the service hashes ports; write %s",
				addr_text(&client->addr).s,
				endpoint_text(&(struct endpoint){ client->addr, 40000 }).s);
	return 0;
}

/* Where a client's packets go: those that open a flow, and those of one that is open. */
struct answer {
	const struct backend *backend, *open;
	struct pchlb_choice choice;
	bool hashed;
};

static struct answer find_answer(const struct tables *tables, const struct service *service,
				 const struct table *table, const struct endpoint *client,
				 const struct endpoint *vip)
{
	const struct endpoint hashed = { service_client(service, &client->addr), client->port };
	struct answer answer = {};

	answer.hashed = table_choose(table, table_key(table, &hashed, vip), &answer.choice);
	answer.backend = flows_backend_of_client(tables, service, &client->addr);
	if (!answer.backend && answer.hashed)
		answer.backend = &service->backends[answer.choice.backend];
	if (service_flows(service) != PCHLB_FLOWS_ON_CHANGE)
		return answer;
	answer.open = flows_backend_of(tables, service, client, vip)			     ?:
			      history_base_backend(service, client, vip, tables->clock.wall) ?:
			      answer.backend;
	if (!pchlb_has_handshake(service->key.proto))
		answer.backend = answer.open;
	return answer;
}

static void print_answer(const struct endpoint *client, const struct answer *answer)
{
	printf("%s %s", endpoint_text(client).s,
	       answer->backend ? endpoint_text(&answer->backend->at).s : "none");
	if (answer->open && answer->open != answer->backend)
		printf(" (if open already: %s)", endpoint_text(&answer->open->at).s);
	putchar('\n');
}

static json_t *answer_json(const struct endpoint *client, const struct answer *answer)
{
	return json_pack("{ss ss? ss* so? si}", "client", endpoint_text(client).s, "backend",
			 answer->backend ? endpoint_text(&answer->backend->at).s : NULL,
			 "open_backend", answer->open ? endpoint_text(&answer->open->at).s : NULL,
			 "slot", answer->hashed ? json_integer(answer->choice.slot) : NULL,
			 "probes", answer->choice.probes);
}

static int answer_all(const struct balancer *balancer, const struct service *service,
		      const struct endpoint *vip, const struct clients *clients, bool as_json)
{
	struct table table __cleanup(table_free) = table_build(service);
	struct tables tables __cleanup(tables_close) = {};
	json_auto_t *json = json_array();

	if (tables_open(&tables, balancer, false))
		return -1;
	for_each(client, clients->items, clients->count) {
		struct answer answer = find_answer(&tables, service, &table, client, vip);

		if (as_json)
			json_array_append_new(json, answer_json(client, &answer));
		else
			print_answer(client, &answer);
	}
	if (as_json)
		json_print(json_pack("{sO}", "clients", json));
	return 0;
}

static int run(const struct args *args)
{
	struct clients clients __cleanup(clients_free) = {};
	struct service service __cleanup(service_free) = {};
	struct service_key key;
	int result = service_word_parse(args->words[0], &key);
	BALANCER(balancer);

	if (result)
		return result;
	for_each(word, args->words + 1, args->count - 1) {
		if (!strcmp(*word, "-") && read_clients(&clients, &key))
			return -1;
		if (strcmp(*word, "-") != 0 && add_client(&clients, *word, &key))
			return EXIT_USAGE;
	}
	if (read_service(&balancer, &key, &service))
		return -1;
	if (check_question(&service, &key, &clients))
		return EXIT_USAGE;
	return answer_all(&balancer, &service, &(struct endpoint){ key.vip, key.port_min },
			  &clients, args->json);
}

const struct command which_command = {
	.name = "which",
	.synopsis = "SERVICE CLIENT:PORT...",
	.summary = "Show the backend that a new flow of each client gets",
	.details =
		"'-' reads clients from standard input. For a service on a prefix or a range of\n"
		"ports, name the one VIP and port that the clients call. The answer is 'none' if\n"
		"the pool is empty. With on-change, it also shows where an open flow goes, if\n"
		"that is elsewhere.",
	.examples = "pchlb which 198.18.0.1:80 203.0.113.7:40000\n"
		    "seq -f '203.0.113.7:%g' 40000 40009 | pchlb which 198.18.0.1:80 -",
	.min_words = 2,
	.max_words = MANY,
	.run = run,
};
