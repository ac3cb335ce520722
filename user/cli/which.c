// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "model/table.h"
#include "output.h"
#include "store/store.h"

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

/* One port of a range stands for the service that would get its packets. */
static int read_service(const struct service_key *key, struct service *service)
{
	struct service_key found = *key;
	BALANCER(balancer);

	if (balancer_open(&balancer, READ))
		return -1;
	if (key->port_min == key->port_max)
		store_match(&balancer, &found);
	return store_read(&balancer, &found, service);
}

static int check_ports(const struct service *service, const struct service_key *key,
		       const struct clients *clients)
{
	struct service_key example = *key;

	if (service->options.hash != PCHLB_HASH_5_TUPLE)
		return 0;
	example.port_min = example.port_max;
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

static void answer(const struct service *service, uint16_t port, const struct clients *clients,
		   json_t *json)
{
	struct table table __cleanup(table_free) = table_build(service);

	for_each(client, clients->items, clients->count) {
		struct pchlb_choice choice = {};
		bool found = table_choose(&table, table_key(&table, client, port), &choice);
		struct text backend =
			found ? endpoint_text(&service->backends[choice.backend].at) : text("none");

		if (!json) {
			printf("%s %s\n", endpoint_text(client).s, backend.s);
			continue;
		}
		json_array_append_new(json, json_pack("{ss ss? so? si}", "client",
						      endpoint_text(client).s, "backend",
						      found ? backend.s : NULL, "slot",
						      found ? json_integer(choice.slot) : NULL,
						      "probes", choice.probes));
	}
}

static int run(const struct args *args)
{
	struct clients clients __cleanup(clients_free) = {};
	struct service service __cleanup(service_free) = {};
	struct service_key key;
	json_t *json;

	if (service_key_parse(args->words[0], &key))
		return EXIT_USAGE;
	for_each(word, args->words + 1, args->count - 1) {
		if (!strcmp(*word, "-") && read_clients(&clients, &key))
			return -1;
		if (strcmp(*word, "-") != 0 && add_client(&clients, *word, &key))
			return EXIT_USAGE;
	}
	if (read_service(&key, &service))
		return -1;
	if (check_ports(&service, &key, &clients))
		return EXIT_USAGE;
	json = args->json ? json_array() : NULL;
	answer(&service, key.port_min, &clients, json);
	if (json)
		json_print(json_pack("{so}", "clients", json));
	return 0;
}

const struct command which_command = {
	.name = "which",
	.synopsis = "SERVICE CLIENT:PORT...",
	.summary = "Show the backend that the hash gives each client",
	.details =
		"'-' reads clients from standard input. For a service with a range of ports, name\n"
		"the one port that the clients call. The answer is 'none' if the pool is empty.",
	.examples = "pchlb which 198.18.0.1:80 203.0.113.7:40000\n"
		    "seq -f '203.0.113.7:%g' 40000 40009 | pchlb which 198.18.0.1:80 -",
	.min_words = 2,
	.max_words = MANY,
	.run = run,
};
