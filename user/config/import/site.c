// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <search.h>

#include "model/service/addresses.h"
#include "model/service/validate.h"
#include "site.h"
#include "weights.h"

#define MAX_SECONDS (30 * DAY / SECOND) /* of persistence and of the idle times */
/* Its default for TCP is the same as ours. */
#define IPVS_UDP_IDLE (300 * SECOND)

struct indexed {
	struct service_key key;
	size_t position;
	bool ignores_weights; /* its scheduler does */
	uint32_t first_weight; /* that is not 0 */
	struct endpoint backend; /* only in the index of backends */
};

static int by_backend(const void *a, const void *b)
{
	const struct indexed *x = a, *y = b;

	return service_key_compare(&x->key, &y->key) ?: endpoint_compare(&x->backend, &y->backend);
}

/* IPVS writes "any port" as port 0. */
struct service_key ipvs_key(const struct endpoint *vip, uint8_t proto)
{
	return (struct service_key){ .vip = vip->addr,
				     .port_min = vip->port,
				     .port_max = vip->port ?: UINT16_MAX,
				     .proto = proto };
}

bool scheduler_hashes(const char *scheduler)
{
	return !strcasecmp(scheduler, "sh") || !strcasecmp(scheduler, "mh");
}

static bool scheduler_counts(const char *scheduler)
{
	static const char *const names[] = { "lc", "wlc", "sed", "nq" };

	for_each(name, names, ARRAY_SIZE(names))
		if (!strcasecmp(scheduler, *name))
			return true;
	return false;
}

static struct indexed *find_entry(const struct site *site, const struct service_key *key)
{
	struct indexed **found = tfind(key, &site->services, by_service_key);

	return found ? *found : NULL;
}

struct service *site_find(const struct site *site, const struct service_key *key)
{
	const struct indexed *entry = find_entry(site, key);

	return entry ? &site->config->services.items[entry->position] : NULL;
}

struct service *site_add_service(struct site *site, const struct service_key *key)
{
	struct services *services = &site->config->services;
	struct indexed entry = { *key, services->count };
	struct service *service;

	if (services->count == MAX_SERVICES) {
		set_failure("there are more services than the limit of %d", MAX_SERVICES);
		return NULL;
	}
	must_have(tsearch(duplicate(&entry, 1, sizeof(entry)), &site->services, by_service_key));
	service = append(services->items, services->count);
	*service = service_default();
	service->key = *key;
	return service;
}

void site_schedule(struct site *site, struct service *service, const struct scheduling *scheduling)
{
	bool hashes = scheduler_hashes(scheduling->scheduler);
	struct indexed *entry = find_entry(site, &service->key);

	if (entry)
		entry->ignores_weights = !strcasecmp(scheduling->scheduler, "rr") ||
					 !strcasecmp(scheduling->scheduler, "lc");
	if (scheduler_counts(scheduling->scheduler))
		service->options.balance = BALANCE_LEAST_CONNECTIONS;
	else if (!hashes)
		note(site, "scheduler %s has no equivalent; flows are hashed by weight instead",
		     quoted(scheduling->scheduler).s);
	if (scheduling->persistence > MAX_SECONDS)
		note(site, "persistence is shortened to the limit of 30 days");
	service->options.persistence = min(scheduling->persistence, MAX_SECONDS) * SECOND;
	/* Persistence hashes by source anyway; saying so keeps the mapping of 0.1's imports. */
	if (scheduling->persistence || (hashes && !scheduling->by_port))
		service->options.hash = PCHLB_HASH_SOURCE;
}

int site_set_netmask(struct service *service, const char *mask)
{
	bool v4 = pchlb_addr_is_v4(&service->key.vip);
	uint64_t length;
	uint32_t bits;

	if (v4 && inet_pton(AF_INET, mask, &bits) == 1) {
		length = __builtin_popcount(bits);
		if (length < 32 && ntohl(bits) << length)
			return fail("the netmask %s is not a prefix", quoted(mask).s);
	} else if (parse_number(mask, 0, v4 ? 32 : 128, &length)) {
		return fail("%s is not a netmask or a prefix length of %s", quoted(mask).s,
			    addr_family_name(&service->key.vip));
	}
	if (service->options.persistence)
		service->options.persistence_prefix[v4] = length;
	return 0;
}

/* Sets the mode and the GUE port. Returns 1 for a tunnel that we do not have. */
static int apply_method(const struct method *method, struct service_options *options)
{
	const char *type = method->tunnel_type ?: "ipip";

	if (method->mode != MODE_UNSET)
		options->mode = method->mode;
	else if (options->mode == MODE_UNSET)
		options->mode = PCHLB_MODE_DSR;
	if (method->mode != PCHLB_MODE_IPIP || !strcasecmp(type, "ipip"))
		return 0;
	if (strcasecmp(type, "gue") != 0)
		return 1;
	options->mode = PCHLB_MODE_GUE;
	if (!method->tunnel_port)
		return 0;
	return setting_parse(setting_find(service_settings, "gue-port"), method->tunnel_port,
			     options);
}

static void note_ignored_weight(struct site *site, const struct service *service,
				const struct backend_options *options)
{
	struct indexed *entry = find_entry(site, &service->key);

	if (!entry || !entry->ignores_weights || !options->weight || options->backup)
		return;
	entry->first_weight = entry->first_weight ?: options->weight;
	if (options->weight != entry->first_weight)
		note(site,
		     "IPVS ignored the weights of %s because of its scheduler, but pchlb follows "
		     "them; make them equal to keep the shares",
		     service_key_text(&service->key).s);
}

static int admit(struct site *site, struct service *service, const struct backend *backend)
{
	struct indexed entry = { service->key, .backend = backend->at };

	if (service_check_backend(service, backend)) {
		note(site, "left out: %s", failure());
		return 1;
	}
	if (tfind(&entry, &site->backends, by_backend)) {
		note(site, "service %s has backend %s already, so the second is left out",
		     service_key_text(&service->key).s, endpoint_text(&backend->at).s);
		return 1;
	}
	if (site->backend_count++ == MAX_BACKENDS)
		return fail("there are more backends than the limit of %d", MAX_BACKENDS);
	note_ignored_weight(site, service, &backend->options);
	if (pchlb_addr_is_loopback(&backend->at.addr))
		note(site,
		     "backend %s is the balancer itself, where clients arrive at the VIP; "
		     "its server must listen on all addresses",
		     addr_text(&backend->at.addr).s);
	must_have(tsearch(duplicate(&entry, 1, sizeof(entry)), &site->backends, by_backend));
	*append(service->backends, service->backend_count) = *backend;
	return 0;
}

int site_add_backend(struct site *site, struct service *service, struct backend backend,
		     const struct method *method)
{
	struct service_options wanted = service->options;
	int result = apply_method(method, &wanted);

	if (result > 0)
		note(site, "tunnel type %s has no equivalent, so backend %s is left out",
		     quoted(method->tunnel_type).s, endpoint_text(&backend.at).s);
	if (result)
		return result;
	if (service->backend_count && (wanted.mode != service->options.mode ||
				       wanted.gue_port != service->options.gue_port)) {
		note(site,
		     "a service has one mode and one tunnel port, and backend %s differs from "
		     "the first, so it is left out",
		     endpoint_text(&backend.at).s);
		return 1;
	}
	service->options = wanted;
	if (backend.at.port == service->key.port_min)
		backend.at.port = 0;
	if (backend.at.port && !pchlb_mode_is_nat(wanted.mode)) {
		note(site, "mode %s cannot change ports, so port %u is ignored, as it is by IPVS",
		     mode_names[wanted.mode], backend.at.port);
		backend.at.port = 0;
	}
	return admit(site, service, &backend);
}

int site_set_idle(uint32_t *idle, const char *seconds)
{
	uint64_t number;

	if (parse_number(seconds, 0, MAX_SECONDS, &number))
		return fail_in("%s", "timeout");
	*idle = number * SECOND ?: *idle;
	return 0;
}

static void drop_indexes(struct site *site)
{
	tdestroy(site->services, free);
	tdestroy(site->backends, free);
	site->services = site->backends = NULL;
}

void site_clear(struct site *site)
{
	drop_indexes(site);
	services_free(&site->config->services);
	site->backend_count = 0;
}

static void complete_service(const struct site *site, struct service *service)
{
	if (service->options.mode == MODE_UNSET) {
		warn("service %s has no backend to take its mode from, so it gets dsr",
		     service_key_text(&service->key).s);
		service->options.mode = PCHLB_MODE_DSR;
	}
	if (site->tcp_idle && service->key.proto == PCHLB_TCP)
		service->options.tcp_idle = site->tcp_idle;
	if (service->key.proto == PCHLB_UDP)
		service->options.udp_idle = site->udp_idle ?: IPVS_UDP_IDLE;
}

int site_finish(struct site *site)
{
	struct services *services = &site->config->services;
	uint64_t slots = weights_reduce(services);

	for_each(service, services->items, services->count) {
		complete_service(site, service);
		if (service_sort(service) || service_check(service))
			return fail_in("service %s", service_key_text(&service->key).s);
	}
	if (slots > MAX_SLOTS)
		return fail("the weights add up to more than %u slots; lower them", MAX_SLOTS);
	site->config->limits = limits_beyond_default(
		(struct pchlb_limits){ services->count, site->backend_count, slots });
	services_sort(services);
	services_join(services);
	for_each(service, services->items, services->count)
		service->options.lead = NULL;
	return 0;
}

void site_free(struct site *site)
{
	drop_indexes(site);
	notes_free(&site->notes);
}
